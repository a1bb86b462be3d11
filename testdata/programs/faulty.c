// faulty none|overrun|leak|race: commits a fault for a checking allocator or a sanitizer to find.
#include "marker.h"

static int contested;

static void *work(void *racing) {
    mark(100);
    if (racing)
        contested++;
    return NULL;
}

static void *race(void *unused) { return work(&unused); }

NOINLINE static void overrun(void) {
    char *block = keep(malloc(20));
    block[20] = 0x55;
    free(keep(block));
}

static void *leak(void *unused) { return keep(malloc(4321)) ? unused : NULL; }

int main(int argc, char **argv) {
    EXPECT(argc == 2);
    if (strcmp(argv[1], "overrun") == 0)
        overrun();
    else if (strcmp(argv[1], "leak") == 0)
        run_threads(1, leak);
    else
        run_threads(strcmp(argv[1], "race") == 0 ? 2 : 1,
                    strcmp(argv[1], "race") == 0 ? race : work);
    puts("ran");
}
