// Each function allocates in a way that could fool a sampler, and leaves some blocks live.
#include "marker.h"

enum { ROUNDS = 40000 };

// The sizes add up to the tests' interval, so a fixed stride would always meet the same one.
NOINLINE void small_of_pair(int i) { i % 4 ? free(keep(malloc(96))) : (void)keep(malloc(96)); }
NOINLINE void large_of_pair(int i) { i % 64 ? free(keep(malloc(4000))) : (void)keep(malloc(4000)); }

// Each of these two allocates far less than an interval.
NOINLINE void *short_thread(void *unused) { return keep(calloc(1, 1500)), unused; }
NOINLINE void in_fork(void) { keep(malloc(3000)), keep(NULL); }

NOINLINE void grower(int i) {
    char *block = NULL;
    for (size_t size = 200; size < 9000; size += size / 2)
        block = keep(realloc(block, size));
    if (i % 8)
        free(block);
}

static void *handed[ROUNDS];

NOINLINE void handed_over(int i) { handed[i] = keep(malloc(300)); }

static void *free_most(void *unused) {
    for (int i = 0; i < ROUNDS; i++)
        if (i % 5)
            free(handed[i]);
    return unused;
}

int main(void) {
    for (int i = 0; i < ROUNDS; i++)
        small_of_pair(i), large_of_pair(i);
    for (int i = 0; i < ROUNDS; i++)
        handed_over(i);
    run_threads(1, free_most);
    for (int i = 0; i < 3000; i++)
        grower(i);
    for (int i = 0; i < 500; i++)
        run_threads(1, short_thread);
    for (int i = 0; i < 100; i++) {
        pid_t child = fork();
        if (!child)
            in_fork(), _exit(0);
        expect_success(child);
    }
}
