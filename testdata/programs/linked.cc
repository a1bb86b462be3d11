// Uses every kind of entry point of the allocator that it is linked with, and prints how many
// markers it asked for. JEMALLOC or MIMALLOC adds that allocator's own interface.
#include "marker.h"

#include <malloc.h>
#include <new>

extern "C" {
void *mallocx(size_t, int), *rallocx(void *, size_t, int), sdallocx(void *, size_t, int);
void dallocx(void *, int);
void *mi_malloc_aligned(size_t, size_t), *mi_zalloc(size_t), mi_free(void *);
void *mi_realloc_aligned(void *, size_t, size_t), *mi_heap_get_default();
void *mi_heap_recalloc_aligned_at(void *, void *, size_t, size_t, size_t, size_t);
}

static int markers;

static void *marker(void *block) {
    EXPECT(block);
    __atomic_add_fetch(&markers, 1, __ATOMIC_RELAXED);
    return keep(block);
}

extern "C" NOINLINE void *use_everything(void *) {
    free(marker(realloc(marker(malloc(MARKER)), 64 * MARKER)));
    free(marker(calloc(7, MARKER / 7)));
    free(marker(memalign(256, MARKER)));
    void *aligned;
    EXPECT(posix_memalign(&aligned, 256, MARKER) == 0);
    free(marker(aligned));
    char text[MARKER] = {0};
    free(marker(strdup((char *)memset(text, 'x', MARKER - 1))));
    operator delete(marker(operator new(MARKER)), MARKER);
    operator delete[](marker(operator new[](MARKER, std::nothrow)));
    operator delete(marker(operator new(MARKER, std::align_val_t(256))), std::align_val_t(256));
#ifdef JEMALLOC
    sdallocx(marker(rallocx(marker(mallocx(MARKER, 8)), 64 * MARKER, 0)), 64 * MARKER, 0);
    dallocx(marker(mallocx(MARKER, 64)), 0);
#endif
#ifdef MIMALLOC
    mi_free(marker(mi_realloc_aligned(marker(mi_malloc_aligned(MARKER, 256)), 64 * MARKER, 256)));
    void *heap = mi_heap_get_default();
    mi_free(
        marker(mi_heap_recalloc_aligned_at(heap, marker(mi_zalloc(MARKER)), 64, MARKER, 64, 8)));
#else // which aborts instead, as Debian builds it
    try {
        keep(operator new((size_t)keep((void *)(1ul << 60))));
        EXPECT(!"so much memory");
    } catch (const std::bad_alloc &) {
    }
#endif
    return keep(nullptr);
}

// With an argument, it says "ready", and does its work once for each byte of its input.
int main(int argc, char **) {
    setvbuf(stdout, nullptr, _IONBF, 0);
    if (argc > 1)
        puts("ready");
    for (char byte; argc == 1 || read(0, &byte, 1) == 1; puts("done")) {
        use_everything(nullptr);
        run_threads(3, use_everything);
        if (argc == 1)
            return printf("%d\n", markers), 0;
    }
}
