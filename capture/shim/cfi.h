// How to get from a frame to its caller's, as .eh_frame says.
#pragma once

#include "protocol.h"

#pragma GCC visibility push(hidden)

// CFA, the canonical frame address, is the caller's stack pointer.
enum cfa_rule {
    CFA_NONE,    // there is no going on; cfa_offset holds the enum cut that says why
    CFA_SP,      // sp + cfa_offset
    CFA_GUESS,   // like the next, for code with no unwind data, which may keep anything in fp
    CFA_FP,      // fp + cfa_offset
    CFA_AT_FP,   // loaded from fp - cfa_offset, with fp saved at fp: gcc's realigned stack
    CFA_CONTEXT, // a signal frame: all three registers are in the ucontext at sp
};

typedef union {
    struct {
        uint64_t kind : 4, cfa_offset : 24;
        uint64_t fp_below : 18; // fp is saved this many words below the CFA; 0 if it is unchanged
        uint64_t pc_below : 18;
    };
    uint64_t bits;
} rule_t;

enum { FP_LOST = (1 << 18) - 1 }; // as fp_below: saved where we cannot follow

INLINE rule_t last_frame(enum cut why) { return (rule_t){.kind = CFA_NONE, .cfa_offset = why}; }

// Returns the rule for the frame that a return address leads back to.
rule_t find_rule(const uint8_t *eh_frame_hdr, uintptr_t return_address);

#pragma GCC visibility pop
