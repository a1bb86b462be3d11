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
    uint64_t trusted_seed;      // the same, or zero if every record must take the slow path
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

// How many banks suit a limit on address space.
uint32_t affordable_banks(uint64_t limit);
// Unmaps those beyond that, unless one of this process's threads has used them.
void give_banks_back(uint64_t limit);

void name_thread(const char *name);

#pragma GCC visibility pop
