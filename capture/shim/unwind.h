// Finds the stack of a call.
#pragma once

#include "cfi.h"
#include "state.h"

#pragma GCC visibility push(hidden)

// The registers that unwinding needs, as they are just after a call returns.
struct registers {
    uintptr_t pc, sp, fp;
};

// For use in an exported function, or one inlined into it.
#define CALLER_PC plain_address((uintptr_t)__builtin_return_address(0))
#define CALLER                                                                                     \
    (&(struct registers){CALLER_PC, (uintptr_t)__builtin_dwarf_cfa(),                              \
                         *(uintptr_t *)__builtin_frame_address(0)})

struct frame {
    struct registers at;
    uint64_t hash;   // of this frame and all outside it
    uint32_t checks; // how many of the thread's checks vouch for the frames outside it
    bool needs_fp;   // those frames depend on at.fp
};

// A word that a walk loaded.
struct check {
    const uintptr_t *address;
    uintptr_t value;
};

enum { LATELY_BITS = 9, RECALL_BITS = 8, RECALL_WAYS = 8, RECALL_WORDS = 1 << 14 };

struct recall {
    uint16_t sets[1 << RECALL_BITS][RECALL_WAYS]; // indexes into words, the newest first
    uint32_t used;
    uint64_t words[RECALL_WORDS];
};

// A thread's own stack. From low to top is known to be readable; it may reach down to floor.
struct stack_bounds {
    uintptr_t low, top, floor;
};

// A thread's previous stack, and room to find the next.
struct unwinder {
    struct frame *frames; // from the outermost
    struct check *checks;
    struct step *steps;
    uint32_t depth, walks;
    enum cut cut;
    bool reusable;
    struct stack_bounds stack;
    char text[MAX_TEXT];               // for a module record
    uint64_t lately[1 << LATELY_BITS]; // the hashes of some stacks that were sent, and used lately
    struct recall recall;
};

struct unwinder *unwinder_for_slot(uint32_t slot);
void reserve_unwinders(void);

// Leaves the caller's stack in u, and returns its hash.
uint64_t unwind(struct unwinder *u, const struct registers *caller, uint64_t seed);

// Says whether a call comes from the allocator's work on another call, which the shim passed to it.
bool serves_another_call(const struct registers *caller);

#pragma GCC visibility pop
