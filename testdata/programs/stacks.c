// Allocates from many shapes of stack, and prints what libgcc's unwinder sees from each:
// the block's size, then the callers of the allocating function, relative to their files.
#include "marker.h"

#include <alloca.h>
#include <dlfcn.h>
#include <execinfo.h>
#include <link.h>
#include <signal.h>

static size_t next_size = 100000;
static unsigned seed = 1;

NOINLINE void probe(void) {
    void *frames[250];
    int depth = backtrace(frames, 250);
    free(keep(malloc(next_size)));
    printf("%zu", next_size++);
    for (int i = 1; i < depth; i++) {
        Dl_info info;
        struct link_map *map = NULL;
        dladdr1(frames[i], &info, (void **)&map, RTLD_DL_LINKMAP);
        printf(" %zu", (size_t)frames[i] - (map ? map->l_addr : 0));
    }
    printf("\n");
}

static void wander(int depth);

// The twins have frames of one size, so only return addresses tell their stacks apart.
NOINLINE void twin_a(int depth) { wander(depth), keep(&seed); }
NOINLINE void twin_b(int depth) { wander(depth), keep(&next_size); }

// Where two of these trade sizes, the frames inside them are at the same addresses as before.
NOINLINE void with_alloca(int depth) {
    keep(alloca(16 + rand_r(&seed) % 3 * 16));
    wander(depth), keep(NULL);
}

NOINLINE void realigned(int depth) {
    _Alignas(64) char buffer[64];
    keep(buffer), keep(alloca(depth + 1));
    wander(depth), keep(NULL);
}

NOINLINE void large_frame(int depth) {
    char buffer[300000];
    keep(buffer), wander(depth), keep(NULL);
}

static int compare(const void *a, const void *b) { return wander(*(const int *)a), a < b; }

NOINLINE void through_libc(int depth) {
    qsort((int[]){depth, depth}, 2, sizeof(int), compare), keep(NULL);
}

NOINLINE static void wander(int depth) {
    void (*const ways[])(int) = {twin_a,      twin_b,    twin_a,      twin_b,      with_alloca,
                                 with_alloca, realigned, large_frame, through_libc};
    for (int i = 0; i < 2; i++)
        depth > 0 ? ways[rand_r(&seed) % 9](depth - 1) : probe();
}

static void *in_thread(void *unused) { return wander(5), unused; }
static void on_signal(int number) { wander(number % 2 + 2), keep(NULL); }

int main(void) {
    for (int i = 0; i < 300; i++)
        wander(i % 6);
    run_threads(1, in_thread);
#if defined(__x86_64__)
    stack_t stack = {.ss_sp = malloc(4 << 20), .ss_size = 4 << 20};
    sigaltstack(&stack, NULL);
    for (int i = 0; i < 4; i++) {
        sigaction(SIGUSR1,
                  &(struct sigaction){.sa_handler = on_signal, .sa_flags = i % 2 * SA_ONSTACK},
                  NULL);
        raise(SIGUSR1);
    }
#else
    keep(on_signal);
#endif
    return 0;
}
