// A plugin that replaces operator new. Loaded by a C program, it must still get its own.
#include "marker.h"

static char arena[64];

void *operator new(size_t) { return keep(arena); }
void operator delete(void *) noexcept {}
void operator delete(void *, size_t) noexcept {}

extern "C" void enter() {
    void *(*volatile as_bound)(size_t) = operator new;
    EXPECT(as_bound(8) == arena);
    mark(1);
}
