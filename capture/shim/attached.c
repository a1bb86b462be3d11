// The build of the shim that `heaptape attach` puts into a running process. This file takes the
// place of symbols.c and start.c there. capture/internal/attach mirrors it.
//
// heaptape maps this build itself, and the loader never knows of it. So nothing here needs a thread
// to be at a safe point: heaptape borrows one wherever it is, with its signals blocked, to run
// heaptape_serve. That waits for no lock, calls nothing of libc's, and uses no vector register.
#include "hooks.h"
#include "modules.h"
#include "record.h"
#include "ring.h"
#include "start.h"

#include <sys/mman.h>

enum { MOST_NAMES = 32, MOST_CHANGES = 64 };

// One word to replace, if it still holds the old value and its module is still loaded.
struct change {
    _Atomic uintptr_t *address;
    uintptr_t old, new;
    uint64_t protection;
    uintptr_t bias, dynamic; // the module's
};

// heaptape reads and writes this through /proc.
struct mailbox {
    uint64_t done;
    int64_t result;
    struct r_debug *loader;
    _Atomic int32_t *loader_lock;
    uint64_t command_length;
    uintptr_t auxiliary_vector[128];
    struct {
        char name[24];
        void *address;
    } real[MOST_NAMES]; // the functions that the shim would look up by name
    struct change changes[MOST_CHANGES];
    char command[MAX_TEXT];
    struct pids pids;                // the process may have no /proc to find these in
    _Atomic uint32_t has_every_hook; // set once the last pointer has been replaced
} mailbox;

// A fork's identity is blank until it records.
bool was_forked_too_soon(void) { return !mailbox.has_every_hook && !shim.identity->pids.own; }

void start(void) {}
struct link_map *first_library(void) {
    return mailbox.loader->r_map;
}

void *next_address(const char *name) {
    for (size_t i = 0; i < MOST_NAMES; i++)
        if (same_text(mailbox.real[i].name, name))
            return mailbox.real[i].address;
    return NULL;
}

struct definition find_in_glibc(const char *name) {
    return (struct definition){.address = next_address(name)};
}

// A later recording's memory takes the place of the last one's. By then heaptape has closed that,
// and has seen that no thread is still writing to it.
static long connect_to_recorder(long file, uint64_t session, struct range loader) {
    if (!shim.identity && !start_identity())
        return kernel(SYS_close, file), -1;
    shim.session = session;
    forget_identity(mailbox.pids);
    use_auxiliary_vector(mailbox.auxiliary_vector);
    find_loader_calls();
    memcpy(shim.command, mailbox.command, mailbox.command_length);
    shim.own_path = "heaptape";
    shim.loader = loader;
    shim.clock_gettime = next_address("__vdso_clock_gettime");
    struct shared *shared = map_rings(file, shim.shared);
    if (!shared)
        return -1;
    use_rings(shared);
    record_text(RECORD_COMMAND, &(uint64_t){0}, 1, shim.command, mailbox.command_length);
    return (long)shared;
}

static bool is_loaded(const struct change *change) {
    for (struct link_map *library = first_library(); library; library = library->l_next)
        if (library->l_addr == change->bias && (uintptr_t)library->l_ld == change->dynamic)
            return true;
    return false;
}

// Returns how many changes could not be made.
static long make_changes(const struct change *changes, size_t count) {
    enum { PAGE = 4096 };
    long failures = 0;
    for (const struct change *c = changes; c < changes + count; c++) {
        if (!is_loaded(c) || *c->address != c->old)
            continue;
        uintptr_t page = (uintptr_t)c->address & -PAGE, old = c->old;
        bool locked = !(c->protection & PROT_WRITE);
        if (locked && kernel(SYS_mprotect, page, PAGE, c->protection | PROT_WRITE) != 0) {
            failures++;
            continue;
        }
        atomic_compare_exchange_strong(c->address, &old, c->new);
        if (locked)
            kernel(SYS_mprotect, page, PAGE, c->protection);
    }
    return failures;
}

// dlopen and dlclose hold the loader's lock throughout, so under it no module comes or goes. This
// takes it only if it is free, and otherwise returns -1. Before glibc 2.34, a process with one
// thread only counts in the lock's second word.
static long change_under_lock(size_t count) {
    enum { FREE, HELD, AWAITED };
    _Atomic int32_t *lock = mailbox.loader_lock;
    if (lock[1] != 0 || !atomic_compare_exchange_strong(lock, &(int32_t){FREE}, HELD))
        return -1;
    long failures = make_changes(mailbox.changes, count);
    if (atomic_exchange(lock, FREE) == AWAITED)
        kernel(SYS_futex, lock, FUTEX_WAKE_PRIVATE, 1);
    return failures;
}

// heaptape stops the thread in here, and puts it back as it was. If heaptape has died, the wait
// ends, and the thread returns into a signal frame that does the same. ppoll is the one way to wait
// that leaves the kernel's note of an interrupted sleep alone.
__attribute__((noinline)) void heaptape_park(long result) {
    struct timespec patience = {0, 100 * 1000 * 1000};
    mailbox.result = result;
    atomic_thread_fence(memory_order_seq_cst);
    mailbox.done = true;
    kernel6(SYS_ppoll, 0, 0, (long)&patience, 0, 0, 0);
}

// Threads wait in syscall, where a debugger must be able to unwind them, so all but two requests
// jump straight on. heaptape lists the real function first.
_Static_assert(offsetof(struct mailbox, real[0].address) == 1088, "the assembly below knows this");
#if defined(__x86_64__)
__asm__(".pushsection .text\n"
        ".type heaptape_syscall, @function\n"
        "heaptape_syscall:\n"
        "    endbr64\n"
        "    cmp $157, %edi; je syscall@PLT\n" // prctl
        "    cmp $317, %edi; je syscall@PLT\n" // seccomp
        "    jmp *mailbox + 1088(%rip)\n"
        ".popsection");
#endif

enum request { CONNECT, CHANGE };

void heaptape_serve(enum request request, long a, long b, long c, long d) {
    heaptape_park(request == CONNECT ? connect_to_recorder(a, b, (struct range){c, d})
                                     : change_under_lock(a));
}
