// An allocator whose entry points call each other. It is preloaded, or linked into a program.
#include "marker.h"

#include <stdatomic.h>

static _Alignas(16) char heap[64 << 20];
static atomic_size_t used;

NOINLINE void *malloc(size_t size) {
    return size > sizeof heap ? NULL : heap + atomic_fetch_add(&used, (size + 31) & -16);
}
NOINLINE void free(void *block) { keep(block); }
void *calloc(size_t count, size_t size) { return malloc(count * size); }

void *realloc(void *old, size_t size) {
    void *block = malloc(size);
    if (old && block)
        memmove(block, old, size), free(old);
    return block;
}
