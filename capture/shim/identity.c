#include "identity.h"
#include "ring.h"
#include "symbols.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

// These two outlive a fork, so in a new process they describe its parent.
static uint32_t latest_process;
static struct pids latest_pids;

static uint32_t or_zero(long result) { return result > 0 ? result : 0; }

static uint32_t find_namespace(uint32_t pid) {
    // The usual cases need no /proc, which is slow to make a new process's directory. The first pid
    // is no evidence, as every namespace has one. A parent in another namespace shows as zero.
    uint32_t known = latest_pids.own > 1 ? latest_pids.own : UINT32_MAX;
    if (pid == known)
        return latest_pids.namespace;
    uint32_t parent = or_zero(kernel(SYS_getppid));
    struct stat status = {0};
    if (parent != known && kernel(SYS_newfstatat, AT_FDCWD, "/proc/self/ns/pid", &status) == 0)
        return status.st_ino;
    return parent ? latest_pids.namespace : 0;
}

struct pids look_up_pids(void) {
    struct pids pids = {.own = or_zero(kernel(SYS_getpid))};
    pids.namespace = find_namespace(pids.own);
    struct stat status = {0};
    char link[16] = {0};
    const char *digits = link;
    if (pids.namespace && pids.namespace == shim.control->proc_namespace)
        pids.in_proc = pids.own;
    else if (kernel(SYS_newfstatat, AT_FDCWD, "/proc", &status) == 0 &&
             status.st_dev == shim.control->proc_device &&
             kernel(SYS_readlinkat, AT_FDCWD, "/proc/self", link, sizeof link - 1) > 0)
        pids.in_proc = read_number(&digits);
    return pids;
}

static void find_own_pids(struct identity *identity) {
    if (!identity->pids.own && !sandboxed())
        identity->pids = latest_pids = look_up_pids();
}

// The pids are taken now, because the child's first heap call may come after a chroot, or from a
// vfork child of its own. The clearing is for emulators.
static void after_fork(void) {
    if (shim.control->closed)
        return;
    *shim.identity = (struct identity){.forked = true};
    thread.bytes_to_sample = 0; // or its first sample would be its parent's next
    find_own_pids(shim.identity);
}

static bool emulated;

bool notice_emulated_fork(void) {
    if (emulated && !sandboxed() && shim.identity->pids.own != kernel(SYS_getpid))
        after_fork();
    return emulated;
}

// glibc's own functions, whoever else defines them. None allocates or waits, as they are used here.
static struct {
    __typeof__(pthread_mutex_init) *init;
    __typeof__(pthread_mutex_trylock) *trylock;
    pthread_mutexattr_t shared_and_robust;
} mutexes;

#define GLIBC(name) ((__typeof__(name) *)find_in_glibc(#name).address)

static void find_mutexes(void) {
    // Before glibc 2.34 these are in libpthread, which a program with one thread may lack.
    if (!GLIBC(pthread_mutexattr_setrobust))
        return;
    GLIBC(pthread_mutexattr_init)(&mutexes.shared_and_robust);
    GLIBC(pthread_mutexattr_setpshared)(&mutexes.shared_and_robust, PTHREAD_PROCESS_SHARED);
    GLIBC(pthread_mutexattr_setrobust)(&mutexes.shared_and_robust, PTHREAD_MUTEX_ROBUST);
    mutexes.init = GLIBC(pthread_mutex_init);
    mutexes.trylock = GLIBC(pthread_mutex_trylock);
}

bool start_identity(void) {
    long page = kernel(SYS_mmap, 0, sizeof(struct identity), PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (page < 0)
        return false;
    kernel(SYS_madvise, page, sizeof(struct identity), MADV_WIPEONFORK);
    shim.identity = (struct identity *)page;
    if (ATTACHED)
        return true;
    find_mutexes();
    emulated = kernel(SYS_get_robust_list, 0, &(void *){0}, &(size_t){0}) == -ENOSYS;
    return true;
}

int __register_atfork(void (*before)(void), void (*parent)(void), void (*child)(void), void *owner);

// This takes a lock of libc's, so it is left to a constructor, where none is held. Ours run before
// any other library's, which makes this the first handler that a child runs.
__attribute__((constructor)) static void watch_forks(void) {
    if (GLIBC(__register_atfork))
        GLIBC(__register_atfork)(NULL, NULL, after_fork, NULL);
}

static uint64_t seed_for(uint32_t process, uint64_t generation) {
    return mix(mix(0, process), generation) | 1;
}

void forget_identity(struct pids pids) {
    *shim.identity = (struct identity){.pids = pids};
    latest_pids = pids;
    latest_process = 0;
    shim.generation++;
}

void new_generation(void) {
    shim.identity->seed = seed_for(shim.identity->process, ++shim.generation);
}

// Threads of a fork made while recording was off may race here.
void identify(uint32_t tid) {
    struct identity *identity = shim.identity;
    uint32_t none = 0, process = ++shim.control->processes;
    if (!atomic_compare_exchange_strong(&identity->process, &none, process)) {
        while (!identity->seed)
            spin_pause();
        return;
    }
    identity->parent = latest_process;
    latest_process = process;
    find_own_pids(identity);
    if (!identity->pids.own && identity->forked) {
        // Sandboxed. After a raw clone, not even the thread's ID as glibc has it is right.
        latest_pids = (struct pids){.own = tid, .namespace = tid == 1 ? 0 : latest_pids.namespace};
        identity->pids = latest_pids;
    }
    identity->started = ticks();
    identity->seed = seed_for(process, shim.generation);
}

// The first thread of a raw clone has no robust list: glibc's is a copy of its parent's, which the
// kernel does not know of. A vfork child has none either, but it borrows its parent thread's rings.
bool needs_own_list(void) {
    struct identity *identity = shim.identity;
    find_own_pids(identity);
    void *list = NULL;
    size_t size;
    return !ATTACHED && !sandboxed() && kernel(SYS_gettid) == identity->pids.own &&
           kernel(SYS_get_robust_list, 0, &list, &size) == 0 &&
           (!list || list == &identity->robust_list);
}

uint32_t hold_for_life(struct slot *slot, bool on_own_list) {
    struct identity *identity = shim.identity;
    if (ATTACHED) // a lock could not be taken off the thread's list again, so the recorder polls
                  // instead
        return sandboxed() ? tid_in_descriptor() : or_zero(kernel(SYS_gettid));
    if (on_own_list) {
        struct robust_list_head *head = &identity->robust_list;
        slot->alive.__data.__lock = identity->pids.own;
        slot->link = head->list.next ? head->list.next : &head->list;
        head->list.next = (struct robust_list *)&slot->link;
        head->futex_offset = (char *)&slot->alive.__data.__lock - (char *)&slot->link;
        kernel(SYS_set_robust_list, head, sizeof *head);
        return identity->pids.own;
    }
    // Locking stores the thread's ID, which gives us that without a system call.
    if (mutexes.init && mutexes.init(&slot->alive, &mutexes.shared_and_robust) == 0 &&
        mutexes.trylock(&slot->alive) == 0)
        return slot->alive.__data.__lock & FUTEX_TID_MASK;
    return sandboxed() ? 0 : or_zero(kernel(SYS_gettid)); // an emulator without robust lists
}
