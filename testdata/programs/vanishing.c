// Loads a library and then hides its file, in the way that the first argument names, before the
// library first allocates. Built with -DLIBRARY=name, this is that library.
//
// usage: vanishing HOW LIBRARY OTHER-LIBRARY
// It stays until its input ends, so that the recorder has a process to look at.
#include "marker.h"

#ifdef LIBRARY

NOINLINE static void hidden(void) { mark(1), keep(NULL); }
void LIBRARY(void) { mark(1), hidden(), keep(NULL); }
void enter(void) { LIBRARY(), keep(NULL); }

#else

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

static void *load(const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    EXPECT(library);
    return library;
}

static void *load_from_memfd(const char *path, int stays_open) {
    int memory = memfd_create("plugin", 0), file = open(path, O_RDONLY);
    char name[40];
    EXPECT(sendfile(memory, file, NULL, 1 << 30) > 0);
    snprintf(name, sizeof name, "/proc/self/fd/%d", memory);
    void *library = load(name);
    if (!stays_open)
        close(memory);
    return library;
}

// Goes on when it is sent a byte, or its input ends.
NOINLINE static void use(void *library) {
    char byte;
    ((void (*)(void))dlsym(library, "enter"))();
    EXPECT(read(0, &byte, 1) >= 0);
}

int main(int argc, char **argv) {
    EXPECT(argc == 4);
    const char *how = argv[1], *path = argv[2], *other = argv[3];
    void *library =
        strstr(how, "memfd") ? load_from_memfd(path, !!strstr(how, "open")) : load(path);
    if (!strcmp(how, "unlinked"))
        EXPECT(unlink(path) == 0 && unlink(argv[0]) == 0);
    if (!strcmp(how, "replaced"))
        EXPECT(rename(other, path) == 0);
    if (!strcmp(how, "chdir"))
        EXPECT(chdir("/") == 0);
    use(library);
    if (!strcmp(how, "reloaded")) {
        EXPECT(dlclose(library) == 0 && rename(other, path) == 0);
        use(load(path));
    }
}

#endif
