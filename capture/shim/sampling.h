// With --sample, a block of S bytes is recorded with probability 1 - exp(-S/R), and its free if it
// was.
//
// Each thread counts bytes down from a draw with mean R. Those draws have no memory, so nothing
// that a program does periodically can fall in step with them. A call that is not sampled writes
// only the thread's own count, and reads one byte of a table that says which blocks may have been.
//
// During `resume --full` the sampling goes on, and the other calls are recorded too, marked
// UNSAMPLED.
#pragma once

#include "state.h"

#pragma GCC visibility push(hidden)

enum { WATCH_BITS = 16 };
extern _Atomic uint8_t watched[1 << WATCH_BITS];

// Neighbours share a cache line of the table, as they are mostly freed together. One multiplication
// adds the address's bits from 5 to those from 21.
INLINE size_t watch_index(const void *block) {
    uint64_t factor = 1ull << (64 - WATCH_BITS - 5) | 1ull << (64 - 2 * WATCH_BITS - 5);
    __asm__("" : "+r"(factor)); // or the compiler spends more instructions on shifts
    return (uintptr_t)block * factor >> (64 - WATCH_BITS);
}

INLINE bool is_skipping(void) { return peek(shim.control->skipping); }

INLINE bool skips_free(const void *block) {
    return is_skipping() && likely(!peek(watched[watch_index(block)]));
}

// Counts a block off, if it has some bytes and that leaves some to go.
INLINE bool counts_off(uint64_t *bytes_left, size_t size) {
    if (unlikely(!size) || unlikely(size >= *bytes_left))
        return false;
    *bytes_left -= size;
    return true;
}

void prepare_sampling(void);

// The count is zero before a thread's first draw. A block of no bytes counts as one.
bool is_sampled(uint64_t *bytes_left, size_t size);

// Notes that a block has been sampled.
void watch_block(const void *block);
// Undoes that, and says whether the block was sampled. Rarely, it says so of one that was not.
bool unwatch_block(const void *block);
// Has no free of an address skipped, sampled or not.
void watch_always(const void *block);

#pragma GCC visibility pop
