// Every form of new and delete, once each, and their failures. Also a plugin, as `enter`.
#include "marker.h"

#include <new>

static int handler_calls;

extern "C" void enter() {
    const std::align_val_t align{64};
    const auto &quiet = std::nothrow;
    operator delete(keep(operator new(MARKER)));
    operator delete(keep(operator new(MARKER)), MARKER);
    operator delete(keep(operator new(MARKER, quiet)), quiet);
    operator delete[](keep(operator new[](MARKER)));
    operator delete[](keep(operator new[](MARKER)), MARKER);
    operator delete[](keep(operator new[](MARKER, quiet)), quiet);
    // The library rounds an aligned size up, so these take a multiple of the alignment.
    operator delete(keep(operator new(64 * MARKER, align)), align);
    operator delete(keep(operator new(64 * MARKER, align)), 64 * MARKER, align);
    operator delete(keep(operator new(64 * MARKER, align, quiet)), align, quiet);
    operator delete[](keep(operator new[](64 * MARKER, align)), align);
    operator delete[](keep(operator new[](64 * MARKER, align)), 64 * MARKER, align);
    operator delete[](keep(operator new[](64 * MARKER, align, quiet)), align, quiet);
}

int main(int argc, char **) {
    enter();
    if (argc == 1)
        return 0;
    std::set_new_handler([] { ++handler_calls == 2 && std::set_new_handler(nullptr); });
    try {
        keep(operator new(size_t(1) << 60));
    } catch (const std::bad_alloc &) {
        printf("bad_alloc after %d calls of the handler\n", handler_calls);
    }
}
