// plugins keep|unload LIBRARY...: loads each library, by the program's RUNPATH, and calls it.
#include "marker.h"

#include <dlfcn.h>

static void (*entries[64])(void);
static int loaded;

NOINLINE void *call_plugins(void *unused) {
    for (int i = 0; i < loaded; i++)
        entries[i]();
    return keep(unused);
}

int main(int argc, char **argv) {
    void *first_address = NULL;
    for (int i = 2; i < argc; i++) {
        void *library = dlopen(argv[i], RTLD_NOW);
        EXPECT(library);
        EXPECT(dlsym(RTLD_NEXT, "free") ==
               (void *)free); // next after this file, whoever passes the call on
        entries[loaded++] = dlsym(library, "enter");
        if (strcmp(argv[1], "unload") == 0) {
            first_address = first_address ? first_address : entries[0];
            printf("%s\n", first_address == entries[0] ? "same address" : "another address");
            call_plugins(NULL);
            loaded = dlclose(library);
        }
    }
    run_threads(4, call_plugins);
}
