// A malloc library that refuses one size in each entry point, so a replay's count of refusals shows
// which were reached. Without ALIGNED it has no aligned entry point; with CRASH it crashes.
#include "marker.h"

#include <stdatomic.h>

static _Alignas(4096) char heap[64 << 20];
static atomic_size_t used;

static void *take(size_t size, size_t refused) {
#ifdef CRASH
    if (size == refused)
        abort();
#endif
    return size == refused ? NULL : heap + atomic_fetch_add(&used, (size + 4096) & -4096);
}

void *malloc(size_t size) { return take(size, 701); }
void *calloc(size_t count, size_t size) { return take(count * size, 702); }
void *realloc(void *old, size_t size) {
    return keep(old), take(size, 703);
} // and it forgets to copy
void free(void *block) { keep(block); }

#ifdef ALIGNED
int posix_memalign(void **block, size_t align, size_t size) {
    return !(*block = take(size, 704 + align % 2));
}
#endif
