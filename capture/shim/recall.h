// A thread's recent stacks, each with the words that decided its walk. Programs run in loops, so
// most calls find their stack here, and confirm it with independent loads and no step at all.
#pragma once

#include "unwind.h"

struct recalled {
    struct registers at;
    uint64_t hash;
    uint32_t groups;
    bool needs_fp;
    struct group {          // four checks, from the inside out
        uint32_t offset[4]; // from at.sp
        uintptr_t value[4];
    } group[];
};

INLINE uint16_t *recall_set(struct recall *r, const struct registers *at) {
    return r->sets[(at->pc ^ at->sp << 20) * GOLDEN >> (64 - RECALL_BITS)];
}

// Returns the stack's hash, or zero. Every address is on the thread's own stack, above sp.
INLINE uint64_t recall(struct recall *r, const struct registers *at) {
    const uint16_t *set = recall_set(r, at);
    const char *sp = (const char *)at->sp;
    for (int way = 0; way < RECALL_WAYS && set[way]; way++) {
        const struct recalled *entry = (const struct recalled *)&r->words[set[way]];
        if (entry->at.pc != at->pc || entry->at.sp != at->sp ||
            (entry->needs_fp && entry->at.fp != at->fp))
            continue;
        const struct group *g = entry->group, *end = g + entry->groups;
#define DIFFERS(i) (*(const uintptr_t *)(sp + g->offset[i]) ^ g->value[i])
        while (g != end && !(DIFFERS(0) | DIFFERS(1) | DIFFERS(2) | DIFFERS(3)))
            g++;
        if (g == end)
            return entry->hash;
    }
    return 0;
}

INLINE void forget_stacks(struct recall *r) {
    __builtin_memset(r->sets, 0, sizeof r->sets);
    r->used = 1;
}

// Adds the stack that was just walked. When the space is used up, it starts afresh.
INLINE void memorise(struct unwinder *u) {
    struct recall *r = &u->recall;
    const struct frame *top = &u->frames[u->depth - 1];
    uintptr_t sp = top->at.sp;
    if (!u->reusable || sp < u->stack.low || sp >= u->stack.top)
        return;
    uint32_t groups = (top->checks + 3) / 4;
    uint32_t words = (sizeof(struct recalled) + groups * sizeof(struct group)) / 8;
    if (r->used + words > RECALL_WORDS)
        forget_stacks(r);
    struct recalled *entry = (struct recalled *)&r->words[r->used];
    *entry = (struct recalled){top->at, top->hash, groups, top->needs_fp};
    for (uint32_t i = 0; i < 4 * groups; i++) {
        const struct check *check = &u->checks[i < top->checks ? top->checks - 1 - i : 0];
        if ((uintptr_t)check->address - sp >= u->stack.top - sp)
            return;
        entry->group[i / 4].offset[i % 4] = (uintptr_t)check->address - sp;
        entry->group[i / 4].value[i % 4] = check->value;
    }
    uint16_t *set = recall_set(r, &top->at);
    for (int way = RECALL_WAYS - 1; way > 0; way--)
        set[way] = set[way - 1];
    set[0] = r->used;
    r->used += words;
}
