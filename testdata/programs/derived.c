// Uses the calls that are made of realloc and free, which must reach the allocator that malloc did.
#include "marker.h"

#include <dlfcn.h>

int main(void) {
    char *block = reallocarray(strcpy(malloc(8), "kept"), 100000, 8);
    puts(block);
    void (*free_sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "free_sized");
    free_sized ? free_sized(block, 800000) : free(block);
}
