// Known calls from known places, and nothing else: no stdio, no threads.
#include "marker.h"

#include <errno.h>
#include <malloc.h>
#include <stdint.h>

void free_sized(void *, size_t) __attribute__((weak));
void free_aligned_sized(void *, size_t, size_t) __attribute__((weak));

NOINLINE void *xmalloc(size_t size) { return keep(malloc(size)); }

NOINLINE void leak_three(void) {
    for (int i = 0; i < 3; i++)
        keep(xmalloc(1000));
}

NOINLINE void churn(void) {
    for (int i = 0; i < 500; i++)
        free(keep(malloc(40)));
}

NOINLINE void grow(void) {
    void *block = keep(malloc(64));
    for (size_t size = 128; size <= 65536; size *= 2)
        block = keep(realloc(block, size));
    free(block);
}

NOINLINE void recurse_to_peak(int depth) {
    void *block = keep(malloc(4097));
    if (depth > 1)
        recurse_to_peak(depth - 1);
    free(block);
    keep(NULL);
}

NOINLINE void every_entry_point(void) {
    void *aligned = NULL;
    EXPECT(posix_memalign(&aligned, 64, 101) == 0);
    free(keep(aligned));
    free(keep(calloc(6, 17)));
    free(keep(memalign(128, 103)));
    free(keep(valloc(104)));
    free(keep(pvalloc(105)));
    free(keep(reallocarray(keep(reallocarray(NULL, 2, 53)), 3, 53)));
    void *sized = keep(malloc(107));
    free_sized ? free_sized(sized, 107) : free(sized);
    sized = keep(aligned_alloc(32, 96));
    free_aligned_sized ? free_aligned_sized(sized, 32, 96) : free(sized);
}

NOINLINE void corners(void) {
    size_t huge = (size_t)keep((void *)(SIZE_MAX / 2));
    free(keep(NULL));
    free(keep(malloc(0)));
    void *block = keep(realloc(keep(NULL), 9));
    EXPECT(!keep(realloc(keep(block), huge)));
    EXPECT(!keep(reallocarray(keep(block), huge, 4)) && errno == ENOMEM);
    EXPECT(!keep(realloc(block, 0)));
    EXPECT(!keep(calloc(huge, 4)));
}

int main(void) {
    leak_three();
    churn();
    grow();
    recurse_to_peak(50);
    every_entry_point();
    corners();
    return 0;
}
