// Calls that every tracer can follow: 23 allocations, 5 reallocs and 22 frees, with a peak of
// 133,200 bytes and 5,000 left. With an argument, it also frees a block twice.
#include "marker.h"

#include <mcheck.h>

NOINLINE void free_again(void *block) { free(block), keep(NULL); }

int main(int argc, char **argv) {
    mtrace();
    void *blocks[20], *grown = keep(realloc(keep(NULL), 4000));
    keep(calloc(50, 100));
    for (int i = 0; i < 20; i++)
        blocks[i] = keep(malloc(10));
    for (size_t size = 8000; size <= 128000; size *= 2)
        grown = keep(realloc(grown, size));
    for (int i = 0; i < 20; i++)
        free(blocks[i]);
    free(grown);
    void *aligned = keep(aligned_alloc(256, 512));
    free(keep(aligned));
    if (argc > 1)
        free_again(keep(aligned));
    return !argv;
}
