// Start-up: find the real allocator, map the recorder's memory, and say who we are.
#include "shim.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

extern void *__libc_stack_end;

_Alignas(16) char early_heap[EARLY_HEAP_BYTES];
enum { UNSTARTED, STARTING, STARTED };
static _Atomic int progress;
static __thread bool starting_here __attribute__((tls_model("initial-exec")));

// Whichever entry point is called first starts the shim: another library's constructor may run
// before ours. What the lookups in start() allocate comes from the early heap, and is never freed.
static void *early_block(size_t size) {
    static size_t used;
    if (size >= EARLY_HEAP_BYTES - used)
        return NULL;
    void *block = early_heap + used;
    used += (size + 15) & -16;
    return block;
}

static void *first_malloc(size_t size) {
    return starting_here ? early_block(size) : (start(), shim.real.malloc(size));
}
static void *first_calloc(size_t count, size_t size) {
    return starting_here ? early_block(count * size) : (start(), shim.real.calloc(count, size));
}
static void *first_realloc(void *old, size_t size) {
    return starting_here ? early_block(size) : (start(), shim.real.realloc(old, size));
}
static void first_free(void *block) {
    if (!starting_here)
        start(), shim.real.free(block);
}
static void *first_memalign(size_t align, size_t size) {
    return start(), shim.real.memalign(align, size);
}
static void *first_aligned_alloc(size_t align, size_t size) {
    return start(), shim.real.aligned_alloc(align, size);
}
static int first_posix_memalign(void **result, size_t align, size_t size) {
    return start(), shim.real.posix_memalign(result, align, size);
}
static void *first_valloc(size_t size) { return start(), shim.real.valloc(size); }
static void *first_pvalloc(size_t size) { return start(), shim.real.pvalloc(size); }

static struct control no_recorder = {.closed = CLOSED_BY_SHIM};

struct globals shim = {
    .control = &no_recorder,
    .real = {first_malloc, first_calloc, first_realloc, first_free, first_memalign,
             first_aligned_alloc, first_posix_memalign, first_valloc, first_pvalloc},
};

void *next_symbol(const char *name) {
    void *symbol = dlsym(RTLD_NEXT, name);
    while (!symbol && dlerror()) // leave no message for the program's own dlerror
        ;
    return symbol;
}

static struct range range_around(const void *address) {
    struct module module;
    return find_module((uintptr_t)address, &module) ? module.range : (struct range){0, 0};
}

static struct allocator find_allocator(void) {
    struct allocator real = {
        next_symbol("malloc"),         next_symbol("calloc"),   next_symbol("realloc"),
        next_symbol("free"),           next_symbol("memalign"), next_symbol("aligned_alloc"),
        next_symbol("posix_memalign"), next_symbol("valloc"),   next_symbol("pvalloc"),
    };
    if (!within(range_around(next_symbol("gnu_get_libc_version")), (uintptr_t)real.malloc)) {
        shim.allocator = range_around(real.malloc);
        shim.self = range_around(start);
    }
    shim.loader = range_around((void *)_r_debug.r_brk);
    return real;
}

// The arguments and the environment are read from where the kernel put them: this may run before
// libc has set `environ`, and some programs replace getenv.
static char **arguments(void) { return (char **)__libc_stack_end + 1; }

static const char *rings_variable(void) {
    char **entry = environ;
    if (!entry)
        for (entry = arguments(); *entry++;)
            ;
    for (; *entry; entry++)
        if (strncmp(*entry, RINGS_VARIABLE, sizeof RINGS_VARIABLE - 1) == 0)
            return *entry + sizeof RINGS_VARIABLE - 1;
    return NULL;
}

static struct shared *map_shared(void) {
    const char *path = rings_variable();
    if (!path)
        return NULL;
    ino_t inode = 0;
    for (; *path >= '0' && *path <= '9'; path++)
        inode = 10 * inode + (*path - '0');
    // If the recorder is gone, the path may lead to some other process's file.
    struct stat status = {0};
    if (*path++ != ':' || kernel(SYS_newfstatat, AT_FDCWD, (long)path, (long)&status, 0, 0, 0) ||
        status.st_ino != inode || status.st_size != sizeof(struct shared))
        return NULL;
    long file = kernel(SYS_openat, AT_FDCWD, (long)path, O_RDWR | O_CLOEXEC, 0, 0, 0);
    if (file < 0)
        return NULL;
    long address = kernel(SYS_mmap, 0, sizeof(struct shared), PROT_READ | PROT_WRITE,
                          MAP_SHARED | MAP_NORESERVE, file, 0);
    kernel(SYS_close, file, 0, 0, 0, 0, 0);
    if (address < 0)
        return NULL;
    kernel(SYS_madvise, address, sizeof(struct shared), MADV_DONTDUMP, 0, 0, 0);
    return (struct shared *)address;
}

static char command[MAX_TEXT];

const char *executable_path(void) { return command; }

static void record_command(void) {
    const char *loaded = (const char *)getauxval(AT_EXECFN);
    long length;
    if (loaded && !getauxval(AT_BASE)) // as in `ld.so ./app`, where the kernel ran only the loader
        memcpy(command, loaded, length = strnlen(loaded, 4095));
    else
        length =
            kernel(SYS_readlinkat, AT_FDCWD, (long)"/proc/self/exe", (long)command, 4095, 0, 0);
    size_t used = length > 0 ? length + 1 : 1;
    for (char **argument = arguments(); *argument && used < sizeof command; argument++) {
        size_t size = strnlen(*argument, sizeof command - used - 1);
        memcpy(command + used, *argument, size);
        used += size + 1;
    }
    record_text(RECORD_COMMAND, NULL, 0, command, used);
}

static void attach(void) {
    struct shared *shared = map_shared();
    if (!shared || shared->control.version != PROTOCOL_VERSION)
        return;
    long page = kernel(SYS_mmap, 0, sizeof(struct identity), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page < 0)
        return;
    kernel(SYS_madvise, page, sizeof(struct identity), MADV_WIPEONFORK, 0, 0, 0);
    shim.identity = (struct identity *)page;
    shim.shared = shared;
    shim.stacks = shared->control.stacks;
    shim.max_depth = (shared->control.max_depth - 1) % MAX_DEPTH + 1;
    shim.clock = shared->control.clock;
    shim.tick_origin = shared->control.tick_origin;
    atomic_thread_fence(memory_order_release);
    shim.control = &shared->control;
    record_command();
}

void start(void) {
    int expected = UNSTARTED;
    if (!atomic_compare_exchange_strong(&progress, &expected, STARTING)) {
        while (progress == STARTING && !starting_here)
            spin_pause();
        return;
    }
    int saved = errno;
    starting_here = true;
    find_loader_calls();
    find_process_calls();
    struct allocator real = find_allocator();
    find_operators();
    shim.real = real;
    starting_here = false;
    attach();
    errno = saved;
    progress = STARTED;
}

void new_generation(void) {
    uint64_t generation = ++shim.generation;
    shim.identity->seed = mix(mix(0, shim.identity->process), generation) | 1;
}

// Gives a new process its number. Threads of a fork made while recording was off may race here.
void identify(uint32_t tid) {
    static uint32_t latest; // survives fork, so it names the parent
    struct identity *identity = shim.identity;
    uint32_t none = 0, process = ++shim.control->processes;
    if (!atomic_compare_exchange_strong(&identity->process, &none, process)) {
        while (!identity->seed)
            spin_pause();
        return;
    }
    identity->parent = latest;
    latest = process;
    if (!identity->pid)
        identity->pid = shim.sandboxed ? tid : kernel(SYS_getpid, 0, 0, 0, 0, 0, 0);
    identity->started = read_ticks();
    identity->seed = mix(mix(0, process), shim.generation) | 1;
}

// For kernels before 4.14, and emulators, which do not wipe. The pid is taken now because the
// child's first heap call may come from a vfork child of its own.
static void after_fork(void) {
    if (shim.sandboxed)
        return;
    uint32_t pid = kernel(SYS_getpid, 0, 0, 0, 0, 0, 0);
    if (shim.identity->pid != pid) // or else an earlier handler has allocated, and identified us
        *shim.identity = (struct identity){.pid = pid};
}

__attribute__((constructor)) static void construct(void) {
    start();
    if (shim.shared)
        pthread_atfork(NULL, NULL, after_fork);
}
