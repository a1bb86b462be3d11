// bypass deepbind|dlmopen|handle|second-name LIBRARY: reaches libc's allocator by a side door, and
// hands blocks over in both directions. With PLUGIN, the library.
#include "marker.h"

#include <dlfcn.h>

#ifdef PLUGIN
void *make(size_t size) { return keep(malloc(size)); }
void drop(void *block) { free(block), keep(NULL); }
#else
void *__libc_malloc(size_t size);
void __libc_free(void *block);

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    void *(*make)(size_t) = __libc_malloc;
    void (*drop)(void *) = __libc_free;
    int apart = strcmp(argv[1], "dlmopen") == 0;
    if (strcmp(argv[1], "handle") == 0) {
        void *library = dlopen(argv[2], RTLD_NOW);
        make = dlsym(library, "malloc"), drop = dlsym(library, "free");
    } else if (strcmp(argv[1], "second-name") != 0) {
        void *library = apart ? dlmopen(LM_ID_NEWLM, argv[2], RTLD_NOW)
                              : dlopen(argv[2], RTLD_NOW | RTLD_DEEPBIND);
        make = dlsym(library, "make"), drop = dlsym(library, "drop");
    }
    for (int i = 0; i < 100; i++) {
        (apart ? drop : free)(make(MARKER));
        (apart ? free : drop)(keep(malloc(5000)));
    }
}
#endif
