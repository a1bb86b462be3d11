// resident HOW: holds 64 MiB resident in one way, with little live, and then idles.
#include "marker.h"

#include <malloc.h>
#include <sys/mman.h>

enum { MIB = 1 << 20, BYTES = 64 * MIB, PIECE = 4000, PIECES = BYTES / 4096 };

static void *pieces[PIECES];
static char data[BYTES];

static void idle(void) { sleep(1); }

NOINLINE void *make_key(void) { return keep(memset(malloc(64), 1, 64)); }

// A piece and a key, with their headers, fill a page.
static void fill_and_free(int keys) {
    for (int i = 0; i < PIECES; i++) {
        pieces[i] = memset(malloc(keys ? PIECE : PIECE + 80), 1, PIECE);
        if (keys || i == PIECES - 1)
            keep(make_key());
    }
    for (int i = 0; i < PIECES; i++)
        free(pieces[i]);
}

// It maps 96 MiB, moves and grows that, writes it all, and unmaps its middle.
NOINLINE void map_table(void) {
    char *table = mmap(NULL, 96 * MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    table = mremap(table, 96 * MIB, 128 * MIB, MREMAP_MAYMOVE);
    munmap(table + 32 * MIB, 64 * MIB);
    keep(memset(table, 1, 32 * MIB));
    keep(memset(table + 96 * MIB, 1, 32 * MIB));
}

static void *use_stack(void *unused) {
    char buffer[4 * MIB];
    keep(memset(buffer, 1, sizeof buffer));
    pause();
    return unused;
}

int main(int argc, char **argv) {
    const char *how = argc > 1 ? argv[1] : "";
    if (!strcmp(how, "mallopt"))
        mallopt(M_MMAP_THRESHOLD, 2048);
    if (!strcmp(how, "pinned") || !strcmp(how, "free") || !strcmp(how, "trim") ||
        !strcmp(how, "mallopt"))
        fill_and_free(!strcmp(how, "pinned"));
    if (!strcmp(how, "trim"))
        malloc_trim(0);
    if (!strcmp(how, "mapped") || !strcmp(how, "fork"))
        map_table();
    if (!strcmp(how, "fork") && fork())
        return wait(NULL), 0;
    if (!strcmp(how, "fork"))
        keep(make_key());
    if (!strcmp(how, "data"))
        keep(memset(data, 1, sizeof data));
    if (!strcmp(how, "shared"))
        keep(memset(mmap(NULL, BYTES, PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0), 1, BYTES));
    if (!strcmp(how, "live"))
        keep(memset(malloc(16 * (size_t)BYTES), 1, BYTES));
    for (int i = 0; i < 16 && !strcmp(how, "stacks"); i++) {
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        pthread_attr_setstacksize(&attributes, 8 * MIB);
        pthread_create(&(pthread_t){0}, &attributes, use_stack, NULL);
    }
    idle();
}
