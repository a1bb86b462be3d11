// Allocates from code that it makes as it runs, and names in a perf map: one stub like CPython's,
// one that keeps a frame pointer as V8's do, and one that puts junk there.
#include "marker.h"

#include <stdint.h>
#include <sys/mman.h>

typedef void stub_t(uintptr_t junk, long unused, long unused_too, void (*callee)(void));

static FILE *map;
static char *room;
static stub_t *inner;

static stub_t *generate(const char *name, const char *code, size_t size) {
    char *start = memcpy(room, code, size);
    room += 32;
    fprintf(map, "%lx %zx %s\n", (uintptr_t)start, size, name);
    fflush(map);
    return (stub_t *)start;
}
#define GENERATE(name, code) generate(name, code, sizeof code - 1)

NOINLINE static void interpreter_allocates(void) { mark(1), keep(NULL); }
NOINLINE static void call_inner(void) { inner(0, 0, 0, interpreter_allocates), keep(NULL); }
NOINLINE static void allocate_under_junk(void) { free(keep(malloc(5))), keep(NULL); }

int main(void) {
    char path[40];
    sprintf(path, "/tmp/perf-%d.map", getpid());
    map = fopen(path, "w");
    room = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EXPECT(map && room != MAP_FAILED);
    fputs("not a line of a map\n", map);
    puts(path);

    // sub $8,%rsp; call *%rcx; add $8,%rsp; ret
    inner = GENERATE("py::Cache.put:/srv/app.py", "\x48\x83\xec\x08\xff\xd1\x48\x83\xc4\x08\xc3");
    // push %rbp; mov %rsp,%rbp; call *%rcx; pop %rbp; ret
    stub_t *outer = GENERATE("JS:~serve /srv/app.js:12:3", "\x55\x48\x89\xe5\xff\xd1\x5d\xc3");
    outer(0, 0, 0, call_inner);

    // push %rbp; mov %rdi,%rbp; call *%rcx; pop %rbp; ret
    stub_t *careless = GENERATE("careless", "\x55\x48\x89\xfd\xff\xd1\x5d\xc3");
    uintptr_t words[64], here = (uintptr_t)words;
    unsigned seed = 1;
    for (int round = 0; round < 20000; round++) {
        uintptr_t kinds[] = {0,
                             -8,
                             here + rand_r(&seed) % 600,
                             (uintptr_t)rand_r(&seed) << 16,
                             (uintptr_t)main + rand_r(&seed) % 999,
                             (uintptr_t)room + 4090};
        words[round % 64] = kinds[rand_r(&seed) % 6];
        keep(words);
        careless(kinds[round % 6], 0, 0, allocate_under_junk);
    }
}
