// A thread's own view of the ring that it writes to.
#pragma once

#include "identity.h"
#include "unwind.h"

#pragma GCC visibility push(hidden)

struct ring {
    uint64_t *words;
    struct slot *slot;
    struct unwinder *unwinder; // may be NULL
    _Atomic uint64_t *lane;
    uint64_t turn, seed;
    uint64_t trusted_seed;      // the same, or zero if every record must take the slow path
    uint32_t head, limit, mask; // head may reach limit without a look at the tail
    uint32_t window, process;
    uint32_t tid; // these two are only for the attached build
    uint64_t session;
    uint64_t time, round; // see time_of_call
    uint32_t dense_calls;
    bool starved; // it has waited for a slot, in vain
};

// A signal handler that interrupts the shim gets the next ring, as if it were another thread.
enum { LEVELS = 3 };

// A hook's call that is in progress, by where its return address is kept, and what that is.
struct outer_call {
    const uintptr_t *returns;
    uintptr_t pc;
    size_t size; // that it asks for, if it only allocates
};

struct thread {
    unsigned level;
    struct outer_call outer;
    uint64_t bytes_to_sample;
    struct ring rings[LEVELS];
};

#if ATTACHED
// Code that the loader does not know of has no thread-local storage. But glibc's descriptor of a
// thread has 512 bytes that it has not used since 2.22, and keeps for the sake of the layout.
enum { SPARE_IN_DESCRIPTOR = 0x80 };
_Static_assert(sizeof(struct thread) <= 512, "it must fit there");
#define thread (*(struct thread *)(thread_pointer() + SPARE_IN_DESCRIPTOR))
#else
extern THREAD_LOCAL struct thread thread;
#endif

// glibc does not clear those bytes when it gives a descriptor to a new thread.
INLINE bool is_this_threads(const struct ring *ring) {
    return !ATTACHED || ring->tid == tid_in_descriptor();
}

// Says whether a call is made by the allocator, for one that a hook has passed to it. An exception
// may have ended that one unseen, so its frame must still be there.
INLINE bool is_inside_hook(const struct registers *caller) {
    enum { DEEPEST_ALLOCATOR = 64 << 10 };
    const uintptr_t *returns = thread.outer.returns;
    return unlikely(returns) && (uintptr_t)returns - caller->sp < DEEPEST_ALLOCATOR &&
           *returns == thread.outer.pc;
}

// Each of these two returns false if the call cannot be recorded.
bool refresh_ring(struct ring *ring);
bool make_room(struct ring *ring, uint32_t words);

// Waits until the recorder has read this thread's question, and returns its answer, or NULL.
const void *await_answer(void);

// Maps the recorder's memory, where it was before if that is given, and closes the file.
struct shared *map_rings(long file, struct shared *before);
// Takes the settings from it, and starts to record.
void use_rings(struct shared *shared);

// How many banks suit a limit on address space.
uint32_t affordable_banks(uint64_t limit);
// Unmaps those beyond that, unless one of this process's threads has used them.
void give_banks_back(uint64_t limit);

void name_thread(const char *name);

#pragma GCC visibility pop
