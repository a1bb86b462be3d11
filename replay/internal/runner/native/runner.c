// runner LIBRARY plain|aligned: replays through the library, which is a path, "libc.so.6", or ""
// for an allocator that does nothing. The second argument says whether the plan has aligned calls.
#include "runner.h"

#include <dlfcn.h>
#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

struct allocator allocator;
struct batch *batch;
int64_t origin;
_Atomic uint64_t failed;
bool idle;

enum { MAIL_EMPTY, MAIL_ASLEEP, MAIL_FIRST_TASK };
enum { SPIN_LIMIT = 4000 };

static struct worker {
    _Alignas(64) _Atomic uint32_t mailbox;
    pthread_t thread;
} workers[MAX_WORKERS];

static _Alignas(64) _Atomic int32_t remaining;
static _Alignas(64) _Atomic int64_t began, ended;
static _Atomic uint32_t stopped_at, starting;

__attribute__((format(printf, 1, 2))) static void answer(const char *format, ...) {
    char line[1024];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (write(FD_DONE, line, length) != length)
        _exit(1);
}

static void refuse(const char *problem, const char *detail) {
    answer("{\"Error\": \"%s%s\"}\n", problem, detail);
    _exit(0);
}

static void sleep_on(_Atomic uint32_t *word, uint32_t seen) {
    syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, seen, NULL);
}
static void wake(_Atomic uint32_t *word) { syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1); }

void await(struct op *op) {
    for (int spins = 0; !(op->header & FLAG_DONE); spins++) {
        uint32_t header = spins > SPIN_LIMIT ? (op->header |= FLAG_SLEEPER) : FLAG_DONE;
        if (!(header & FLAG_DONE))
            sleep_on(&op->header, header);
    }
}

void announce(struct op *op) {
    if (atomic_fetch_or(&op->header, FLAG_DONE) & FLAG_SLEEPER)
        wake(&op->header);
}

static void start_phase(uint32_t first) {
    uint32_t end = batch->task[first].phase_end;
    remaining = end - first;
    for (uint32_t i = first; i < end; i++) {
        _Atomic uint32_t *mailbox = &workers[batch->task[i].worker].mailbox;
        if (atomic_exchange(mailbox, MAIL_FIRST_TASK + i) == MAIL_ASLEEP)
            wake(mailbox);
    }
}

// The clock stops at the end of the batch, and where threads must be joined.
static void end_phase(uint32_t next) {
    if (next < batch->tasks && !(batch->task[next].flags & TASK_FOLLOWS))
        return start_phase(next);
    ended = now();
    stopped_at = next;
    wake(&stopped_at);
}

static void preload(void) {
    uint32_t highest = 0;
    for (uint32_t i = 0; i < batch->ops; i++)
        highest = batch->op[i].block > highest ? batch->op[i].block : highest;
    for (void *volatile *entry = batch->table; entry <= batch->table + highest; entry += 8)
        *entry = *entry;
}

static void *work(void *argument) {
    _Atomic uint32_t *mailbox = argument;
    if (--starting == 0)
        wake(&starting);
    for (struct task task = {0}; !(task.flags & TASK_EXITS);) {
        for (int spins = 0; *mailbox < MAIL_FIRST_TASK; spins++) {
            uint32_t seen = MAIL_EMPTY;
            if (spins > SPIN_LIMIT &&
                (atomic_compare_exchange_strong(mailbox, &seen, MAIL_ASLEEP) ||
                 seen == MAIL_ASLEEP))
                sleep_on(mailbox, MAIL_ASLEEP);
        }
        task = batch->task[atomic_exchange(mailbox, MAIL_EMPTY) - MAIL_FIRST_TASK];
        if (batch->tasks == 1)
            preload();
        if (!began)
            atomic_compare_exchange_strong(&began, &(int64_t){0}, now());
        (batch->mode == MODE_FAST ? run_fast : run_observed)(batch->op + task.first,
                                                             batch->op + task.first + task.count);
        if (--remaining == 0)
            end_phase(task.phase_end);
    }
    return NULL;
}

static void spawn(pthread_t *thread, void *(*body)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 256 << 10);
    if (pthread_create(thread, &attributes, body, argument) != 0)
        refuse("cannot start another thread; try --serial", "");
}

// Returns the nanoseconds that the phases took.
static int64_t run_phases(void) {
    int64_t elapsed = 0;
    for (uint32_t first = 0; first < batch->tasks; first = stopped_at) {
        began = stopped_at = 0;
        origin = now() - batch->elapsed - elapsed;
        start_phase(first);
        while (!stopped_at)
            sleep_on(&stopped_at, 0);
        elapsed += ended - began;
        for (struct task *task = batch->task + first; task < batch->task + stopped_at; task++)
            if (task->flags & TASK_EXITS)
                pthread_join(workers[task->worker].thread, NULL);
    }
    return elapsed;
}

static void *serve(void *unused) {
    answer("{}\n");
    for (char go; read(FD_GO, &go, 1) == 1;) {
        for (struct task *task = batch->task; task < batch->task + batch->tasks; task++) {
            struct worker *worker = &workers[task->worker];
            if (task->flags & TASK_SPAWNS && task->worker != 0) {
                starting++;
                spawn(&worker->thread, work, &worker->mailbox);
            }
        }
        for (uint32_t seen; (seen = starting);)
            sleep_on(&starting, seen);
        long long elapsed = run_phases();
        answer("{\"Elapsed\": %lld, \"Failed\": %llu}\n", elapsed, (unsigned long long)failed);
    }
    _exit(0);
    return unused;
}

// Returns a function, if the loader binds its name to the library that is to be measured.
static void *find_in(const struct stat *library, const char *name) {
    void *function = dlsym(RTLD_DEFAULT, name);
    Dl_info info;
    struct stat file;
    return function && dladdr(function, &info) && stat(info.dli_fname, &file) == 0 &&
                   file.st_dev == library->st_dev && file.st_ino == library->st_ino
               ? function
               : NULL;
}

static void *demand_in(const struct stat *library, const char *name) {
    return find_in(library, name)
               ?: (refuse(
                       "the library did not load, or the calls would not reach it: it exports no ",
                       name),
                   NULL);
}

static int (*posix_aligned)(void **, size_t, size_t);

static void *through_posix_memalign(size_t align, size_t size) {
    void *block;
    return posix_aligned(&block, align < sizeof block ? sizeof block : align, size) == 0 ? block
                                                                                         : NULL;
}

static void bind(const char *path, int aligned) {
    Dl_info libc;
    struct stat library;
    if (strcmp(path, "libc.so.6") == 0 &&
        dladdr(dlsym(RTLD_DEFAULT, "gnu_get_libc_version"), &libc))
        path = libc.dli_fname;
    if (stat(path, &library) != 0)
        refuse("cannot find the library: ", strerror(errno));
    allocator.malloc = demand_in(&library, "malloc");
    allocator.calloc = demand_in(&library, "calloc");
    allocator.realloc = demand_in(&library, "realloc");
    allocator.free = demand_in(&library, "free");
    posix_aligned = find_in(&library, "posix_memalign");
    allocator.aligned = posix_aligned ? through_posix_memalign : find_in(&library, "memalign") ?: find_in(&library, "aligned_alloc");
    if (aligned && !allocator.aligned)
        refuse("the trace has aligned calls, and the library exports no posix_memalign, memalign "
               "or aligned_alloc",
               "");
}

static __thread char idle_block[4096]; // run_fast touches small blocks even so
static void *idle_malloc(size_t size) { return (void)size, idle_block; }
static void *idle_pair(size_t a, size_t b) { return (void)a, (void)b, idle_block; }
static void *idle_realloc(void *old, size_t size) { return (void)old, (void)size, idle_block; }
static void idle_free(void *block) { (void)block; }

int main(int argc, char **argv) {
    if (argc != 3)
        return fputs("heaptape runs this program; see `heaptape replay --help`\n", stderr), 2;
    find_clock();
    allocator = (struct allocator){idle_malloc, idle_pair, idle_realloc, idle_free, idle_pair};
    if (!(idle = !argv[1][0]))
        bind(argv[1], strcmp(argv[2], "aligned") == 0);
    batch =
        mmap(NULL, sizeof *batch, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, FD_MEMORY, 0);
    if (batch == MAP_FAILED)
        refuse("cannot map the batch: ", strerror(errno));

    // Worker 0 is the main thread, which allocators treat specially, as they did in the recording.
    pthread_t server;
    starting = 1;
    spawn(&server, serve, NULL);
    work(&workers[0].mailbox);
}
