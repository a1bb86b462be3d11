// A thread's own view of the ring that it writes to.
#pragma once

#include "identity.h"

#pragma GCC visibility push(hidden)

struct ring {
    uint64_t *words;
    struct slot *slot;
    struct unwinder *unwinder; // may be NULL
    _Atomic uint64_t *lane;
    uint64_t turn, seed;
    uint32_t head, limit, mask; // head may reach limit without a look at the tail
    uint32_t window, process;
    bool starved; // it has waited for a slot, in vain
};

// A signal handler that interrupts the shim gets the next ring, as if it were another thread.
enum { LEVELS = 3 };

struct thread {
    unsigned level;
    struct ring rings[LEVELS];
};

extern THREAD_LOCAL struct thread thread;

// Each of these two returns false if the call cannot be recorded.
bool refresh_ring(struct ring *ring);
bool make_room(struct ring *ring, uint32_t words);

void name_thread(const char *name);

#pragma GCC visibility pop
