// Threads that allocate inside dl_iterate_phdr, load and unload a library, and throw, all at once.
#include "marker.h"

#include <dlfcn.h>
#include <link.h>
#include <stdexcept>

static void *work(void *which) {
    for (int i = 0; i < 300; i++) {
        if ((long)which % 3 == 0) {
            dl_iterate_phdr([](dl_phdr_info *, size_t, void *) { return mark(1), 1; }, nullptr);
        } else if ((long)which % 3 == 1) {
            dlclose(dlopen("libresolv.so.2", RTLD_NOW));
            mark(1);
        } else {
            struct Cleanup {
                ~Cleanup() { mark(1); }
            };
            try {
                Cleanup cleanup;
                throw std::runtime_error("in flight");
            } catch (const std::exception &) {
            }
        }
    }
    return nullptr;
}

int main() { run_threads(6, work); }
