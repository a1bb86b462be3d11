// Threads share one arena and reallocate past the thread cache's sizes, so that one's old block is
// often another's next. They also free each other's blocks.
#include "marker.h"

#include <malloc.h>
#include <stdatomic.h>

static void *_Atomic exchange[16];

static void *work(void *which) {
    unsigned seed = (long)which;
    for (int i = 0; i < 50000; i++) {
        void *block = keep(realloc(keep(malloc(2000)), 1500 + rand_r(&seed) % 4 * 1500));
        free(atomic_exchange(&exchange[rand_r(&seed) % 16], block));
        mark(1);
    }
    return NULL;
}

int main(void) {
    mallopt(M_ARENA_MAX, 1);
    run_threads(4, work);
}
