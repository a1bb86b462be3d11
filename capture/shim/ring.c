// The slow paths of a ring: claiming one, and waiting for room.
#include "ring.h"
#include "recall.h"
#include "sampling.h"
#include "start.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#if !ATTACHED
THREAD_LOCAL struct thread thread;
#endif

// A recorder that makes no round for this long (it is stopped, or its disk hangs) is given up on.
// Only time spent waiting counts, so stopping the program and the recorder together is harmless.
enum { NAP_NS = 50 * 1000 * 1000, SPIN_NS = 20, PATIENCE_S = 10 };

struct patience {
    uint64_t signs_of_life, waited;
};

static void wake_recorder(void) {
    if (!sandboxed() && atomic_exchange(&shim.control->sleeping, 0))
        kernel(SYS_futex, &shim.control->sleeping, FUTEX_WAKE, 1);
}

// Not the vDSO's clock, which reads the time-stamp counter; the program may have forbidden that.
static uint64_t kernel_time(void) {
    struct timespec now = {0};
    kernel(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}

static void close_recording(enum closed_reason reason) {
    uint32_t open = STILL_OPEN;
    atomic_compare_exchange_strong(&shim.control->closed, &open, reason);
}

// Waits a while for *word to change. Returns false when the recording is over.
static bool wait_for_recorder(struct patience *patience, _Atomic uint32_t *word, uint32_t seen,
                              long nap) {
    struct control *control = shim.control;
    uint64_t signs_of_life = control->rounds + control->beats;
    if (signs_of_life != patience->signs_of_life)
        *patience = (struct patience){signs_of_life, 0};
    if (control->recorder & FUTEX_OWNER_DIED || patience->waited > PATIENCE_S * 1000000000ull)
        close_recording(CLOSED_BY_SHIM);
    if (control->closed) {
        control->window = control->skipping = 0;
        return false;
    }
    control->waits++;
    if (sandboxed()) {
        spin_pause();
        patience->waited += SPIN_NS;
        return true;
    }
    wake_recorder();
    uint64_t before = kernel_time();
    struct timespec timeout = {0, nap};
    kernel(SYS_futex, word, FUTEX_WAIT, seen, &timeout);
    uint64_t slept = kernel_time() - before;
    patience->waited += slept < NAP_NS ? slept : NAP_NS;
    return true;
}

// Sets the lowest clear bit among the first `count`, and returns its number, or -1.
static int take_bit(_Atomic uint64_t *words, uint32_t count) {
    for (uint32_t i = 0; 64 * i < count; i++)
        for (uint64_t seen = words[i]; ~seen && 64 * i + __builtin_ctzll(~seen) < count;)
            if (atomic_compare_exchange_weak(&words[i], &seen, seen | (seen + 1)))
                return 64 * i + __builtin_ctzll(~seen);
    return -1;
}

static _Atomic uint32_t banks_used;

// Takes a slot or a large ring in a bank that stays mapped. This and give_banks_back each write
// their own count and then read the other's, so at least one of them sees the other.
static int take_in_bank(_Atomic uint64_t *words, uint32_t per_bank) {
    int bit = take_bit(words, shim.banks * per_bank);
    if (bit < 0)
        return -1;
    uint32_t needed = bit / per_bank + 1;
    for (uint32_t used = banks_used; used < needed;)
        atomic_compare_exchange_weak(&banks_used, &used, needed);
    if (needed <= shim.banks)
        return bit;
    words[bit / 64] &= ~(1ull << bit % 64);
    return -1;
}

// The rings get a 32nd of the limit.
uint32_t affordable_banks(uint64_t limit) {
    uint64_t banks = limit / 32 / sizeof(struct bank);
    if (banks > BANKS)
        return BANKS;
    return banks ? banks : 1;
}

struct shared *map_rings(long file, struct shared *before) {
    // The mapping keeps this lock, in forks too, so the recorder can tell when the last has gone.
    struct flock in_use = {.l_type = F_RDLCK};
    kernel(SYS_fcntl, file, F_OFD_SETLK, &in_use);
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    kernel(SYS_prlimit64, 0, RLIMIT_AS, 0, &limit);
    if (!before)
        shim.banks = affordable_banks(limit.rlim_cur);
    size_t size = offsetof(struct shared, banks) + shim.banks * sizeof(struct bank);
    long address = kernel(SYS_mmap, before, size, PROT_READ | PROT_WRITE,
                          MAP_SHARED | MAP_NORESERVE | (before ? MAP_FIXED : 0), file);
    kernel(SYS_close, file);
    if (address < 0)
        return NULL;
    kernel(SYS_madvise, address, size, MADV_DONTDUMP);
    return (struct shared *)address;
}

void use_rings(struct shared *shared) {
    shim.shared = shared;
    shim.stacks = shared->control.stacks;
    shim.max_depth = (shared->control.max_depth - 1) % MAX_DEPTH + 1;
    shim.clock = shared->control.clock;
    shim.tick_origin = shared->control.tick_origin;
    shim.sample_interval = shared->control.sample_interval;
    shim.finding_leaks = shared->control.finding_leaks;
    if (shim.sample_interval)
        prepare_sampling();
    if (!shim.self.size && !stands_aside())
        shim.skipping_at_once = &shared->control.skipping;
    atomic_thread_fence(memory_order_release);
    shim.control = &shared->control;
}

void give_banks_back(uint64_t limit) {
    uint32_t mapped = shim.banks, kept = affordable_banks(limit);
    if (sandboxed() || kept >= mapped ||
        !atomic_compare_exchange_strong(&shim.banks, &mapped, kept))
        return;
    kept = kept > banks_used ? kept : banks_used;
    if (kept < mapped)
        kernel(SYS_munmap, &shim.shared->banks[kept], (mapped - kept) * sizeof(struct bank));
}

// When all slots are taken, some may belong to ended threads: give the recorder two rounds to
// free them, but only once for each thread.
static int take_slot(struct ring *ring) {
    struct patience patience = {0};
    _Atomic uint32_t nothing = 0;
    for (uint64_t first = shim.control->rounds;;) {
        bool last_try = ring->starved || shim.control->rounds - first > 2;
        int slot = take_in_bank(shim.shared->slots_taken, SLOTS_PER_BANK);
        if (slot >= 0 || last_try || !wait_for_recorder(&patience, &nothing, 0, NAP_NS / 50))
            return slot;
    }
}

static bool claim(struct ring *ring) {
    // Asked first: a thread that is killed between taking a slot and holding it loses that slot.
    bool on_own_list = needs_own_list();
    int number = take_slot(ring);
    if (number < 0) {
        ring->starved = true;
        shim.control->lost++;
        return false;
    }
    struct slot *slot = &shim.shared->slots[number];
    struct identity *identity = shim.identity;
    slot->tid = hold_for_life(slot, on_own_list);
    if (!identity->seed)
        identify(slot->tid);
    *ring = (struct ring){
        .words = shim.shared->banks[number / SLOTS_PER_BANK].small_rings[number % SLOTS_PER_BANK],
        .mask = SMALL_RING_WORDS - 1,
        .slot = slot,
        .unwinder = shim.stacks == STACKS_OFF ? NULL : unwinder_for_slot(number),
        .lane = &shim.shared->lanes[identity->process % LANES].turn,
        .turn = UINT64_MAX,
        .process = identity->process,
        .tid = ATTACHED ? tid_in_descriptor() : 0,
        .session = shim.session,
    };
    slot->process = identity->process;
    slot->parent = identity->parent;
    slot->pids = identity->pids;
    slot->started = identity->started;
    if (!sandboxed())
        kernel(SYS_prctl, PR_GET_NAME, slot->name);
    slot->ready = 1;
    return true;
}

static bool is_claimed(const struct ring *ring) {
    return ring->slot && ring->process == shim.identity->process && ring->session == shim.session &&
           is_this_threads(ring);
}

// Brings a ring up to date after a fork, an unloaded library, or a new recording window.
bool refresh_ring(struct ring *ring) {
    static _Atomic uint32_t latest_window;
    if (shim.control->closed)
        return false;
#if ATTACHED
    if (was_forked_too_soon()) {
        leave_recording();
        return false;
    }
#endif
    if (!is_claimed(ring) && !claim(ring))
        return false;
    ring->window = window();
    ring->dense_calls = 0;
    if (latest_window != ring->window) { // while off, we did not watch for unloading
        new_generation();
        latest_window = ring->window;
    }
    ring->seed = shim.identity->seed;
    if (ring->unwinder) {
        ring->unwinder->reusable = false;
        forget_stacks(&ring->unwinder->recall);
    }
    return true;
}

// Two rounds empty any ring, so after many more, something has overwritten the slot.
static bool wait_until_used_is(struct ring *ring, uint32_t most) {
    struct patience patience = {0};
    for (uint64_t first = shim.control->rounds;;) {
        uint64_t rounds = shim.control->rounds - first;
        uint32_t tail = ring->slot->tail;
        if (ring->head - tail <= most)
            return true;
        if (rounds > 8)
            close_recording(CLOSED_AS_OVERWRITTEN);
        ring->slot->waiting = 1;
        if (!wait_for_recorder(&patience, &ring->slot->tail, tail, NAP_NS))
            return false;
    }
}

bool make_room(struct ring *ring, uint32_t words) {
    uint32_t size = ring->mask + 1;
    if (ring->head - ring->slot->tail > size - words) {
        if (!wait_until_used_is(ring, size == SMALL_RING_WORDS ? 0 : size - words))
            return false;
        int large = size == SMALL_RING_WORDS ? take_in_bank(&shim.control->large_taken, 1) : -1;
        if (large >= 0) {
            ring->words = shim.shared->banks[large].large_ring;
            size = LARGE_RING_WORDS;
            ring->mask = size - 1;
            ring->slot->large = large + 1;
        }
    }
    // Come back after a quarter of a large ring, to wake the recorder well before it is full.
    uint32_t used = ring->head - ring->slot->tail, room = used < size ? size - used : 0;
    if (used >= LARGE_RING_WORDS / 2)
        wake_recorder();
    ring->limit = ring->head + (room < LARGE_RING_WORDS / 4 ? room : LARGE_RING_WORDS / 4);
    return true;
}

const void *await_answer(void) {
    struct ring *ring = &thread.rings[0];
    return is_claimed(ring) && wait_until_used_is(ring, 0) && !shim.control->closed ? ring->words
                                                                                    : NULL;
}

void name_thread(const char *name) {
    struct ring *ring = &thread.rings[0];
    if (is_claimed(ring)) {
        memset(ring->slot->name, 0, sizeof ring->slot->name);
        memcpy(ring->slot->name, name, text_length(name, sizeof ring->slot->name - 1));
    }
}
