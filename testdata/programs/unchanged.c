// Prints what a shim might disturb: errno, usable sizes, and the distance between blocks.
#include "marker.h"

#include <errno.h>
#include <malloc.h>

int main(void) {
    for (size_t size = 1; size < 100000; size *= 3) {
        errno = EDOM;
        char *first = keep(malloc(size)), *second = keep(realloc(keep(calloc(1, size)), size + 1));
        mark(10000);
        printf("%zu %td %d\n", malloc_usable_size(first), second - first, errno);
    }
}
