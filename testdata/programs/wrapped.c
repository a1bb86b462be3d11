// Has an allocator of its own, which it reports by heaptape's header. Large blocks come from
// malloc. It says "ready", and asks for five markers for each byte of its input.
#include "../../include/heaptape.h"
#include "marker.h"

static _Alignas(4096) char pool[1 << 20];
static size_t used;

static void *pool_aligned(size_t align, size_t size) {
    used = (used + align - 1) / align * align + size;
    return pool + used - size;
}
static void *pool_alloc(size_t size) {
    return size > MARKER ? malloc(size) : pool_aligned(8, size);
}
static void *pool_zeroed(size_t count, size_t size) { return pool_alloc(count * size); }
static void *pool_resize(void *old, size_t size) { return memcpy(pool_alloc(size), old, MARKER); }

static void pool_free(void *block) {
    if ((size_t)((char *)block - pool) >= sizeof pool)
        free(block);
}

NOINLINE void use_pool(void) {
    void *block = heaptape_malloc(pool_alloc, MARKER);
    heaptape_free(pool_free, heaptape_realloc(pool_resize, block, 64 * MARKER));
    heaptape_free(pool_free, heaptape_calloc(pool_zeroed, 7, MARKER / 7));
    heaptape_free(pool_free, heaptape_aligned_alloc(pool_aligned, 256, MARKER));
    mark(1);
}

int main(void) {
    setvbuf(stdout, NULL, _IONBF, 0);
    puts("ready");
    for (char byte; read(0, &byte, 1) == 1; puts("done"))
        use_pool();
}
