#include "runner.h"

#include <malloc.h>
#include <string.h>
#include <time.h>

static _Atomic uint32_t tickets, patterns;

static inline uint32_t header_of(struct op *op) {
    return atomic_load_explicit(&op->header, memory_order_relaxed);
}
static inline size_t align_of(uint32_t header) { return (size_t)1 << (header >> 8 & 63); }

// malloc aligns to 16, or to the size if that is less. For more, a program must ask.
static inline bool needs_aligned(size_t align, size_t size) {
    return align > 16 || (align > 1 && align > size);
}

static inline char *allocate(size_t align, size_t size) {
    return needs_aligned(align, size) ? allocator.aligned(align, size) : allocator.malloc(size);
}

static inline char *allocate_zeroed(size_t align, size_t size) {
    if (!needs_aligned(align, size))
        return allocator.calloc(1, size);
    char *block = allocator.aligned(align, size);
    return block && !idle ? memset(block, 0, size) : block;
}

static inline char *reallocate(char *old, size_t align, size_t size, uint64_t *kept) {
    *kept = !old ? 0 : *kept < size ? *kept : size;
    bool by_hand = needs_aligned(align, size);
    char *block = by_hand ? allocator.aligned(align, size) : allocator.realloc(old, size);
    if (by_hand && block && old && !idle)
        memcpy(block, old, *kept);
    if (by_hand || !block)
        allocator.free(old);
    return block;
}

static void touch(volatile char *block, uint64_t from, uint64_t to) {
    if ((from >= to && block) || to == 0)
        return;
    if (!block) {
        failed++;
    } else if (batch->touch == TOUCH_FIRST) {
        block[0] = 1;
    } else if (batch->touch == TOUCH_PAGES) {
        for (; from < to; from += 4096)
            block[from] = 1;
        block[to - 1] = 1;
    } else if (batch->touch == TOUCH_ALL) {
        memset((char *)block + from, 0, to - from);
    }
}

// A call with FLAG_SPARSE leaves the writing to the OP_TOUCH after it.
static void touch_new(uint32_t header, char *block, uint64_t kept, uint64_t size) {
    touch(block, header & FLAG_SPARSE ? size : kept, size);
}

static void touch_start(struct op *op) {
    if (batch->table[op->block]) // a refusal has been counted
        touch(batch->table[op->block], 0, op->size);
}

// These reach whichever library has them, as they would in the program.
static void control(const struct op *op) {
    int32_t parameter = op->size >> 32, value = op->size;
    if (idle)
        return;
    if (parameter)
        mallopt(parameter, value);
    else
        malloc_trim(value);
}

// Carries out any op, and returns the last that it used.
__attribute__((noinline)) static struct op *run_other(struct op *op) {
    struct op *last = op;
    uint32_t header = header_of(op);
    uint8_t kind = header;
    uint64_t kept = 0;
    void **entry = &batch->table[op->block];
    if (kind == OP_WAIT)
        return await(&batch->op[op->size]), op;
    if (kind == OP_CONTROL)
        return control(op), op;
    if (kind == OP_CLOCK)
        return set_clock(op->size), op;
    if (kind == OP_TOUCH)
        touch_start(op);
    else if (kind == OP_FREE)
        allocator.free(*entry);
    else if (kind == OP_ALLOC)
        *entry = allocate(align_of(header), op->size);
    else if (kind == OP_ZEROED)
        *entry = allocate_zeroed(align_of(header), op->size);
    else
        kept = (++last)->size, *entry = reallocate(*entry, align_of(header), op->size, &kept);
    if (kind != OP_FREE && kind != OP_TOUCH)
        touch_new(header, *entry, kept, op->size);
    if (header & FLAG_AWAITED)
        announce(op);
    return last;
}

// One turn takes a free and then an allocation, if they come so, to spare jumps.
void run_fast(struct op *op, struct op *end) {
    void **table = batch->table;
    const uint64_t small = batch->touch == TOUCH_PAGES || idle ? 4096 : 0;
    for (; op < end; op++) {
        if (header_of(op) == OP_FREE) {
            allocator.free(table[op->block]);
            if (op + 1 == end || header_of(op + 1) != OP_ALLOC)
                continue;
            op++;
        } else if (__builtin_expect(header_of(op) != OP_ALLOC, 0)) {
            op = run_other(op);
            continue;
        }
        volatile char *block = table[op->block] = allocator.malloc(op->size);
        if (__builtin_expect(block && op->size - 1 < small, 1))
            block[0] = 1, block[op->size - 1] = 1;
        else
            touch(block, 0, op->size);
    }
}

static uint64_t sleep_until(int64_t deadline) {
    enum { SPIN = 100000, SECOND = 1000000000 };
    for (;;) {
        int64_t left = deadline - now();
        if (left <= 0)
            return -left;
        if (left > SPIN)
            nanosleep(&(struct timespec){(left - SPIN) / SECOND, (left - SPIN) % SECOND}, NULL);
    }
}

static inline char pattern(uint64_t offset, uint32_t seed) {
    return ((uint32_t)offset + seed) * 0x85ebca6bu >> 24 | 1;
}

static bool has_pattern(const char *block, uint64_t size, uint32_t seed) {
    for (uint64_t i = 0; i < size; i++)
        if (block[i] != pattern(i, seed))
            return false;
    return true;
}

static void verify_new(struct op *op, char *block, uint64_t kept, uint64_t size, uint32_t *seed) {
    if (!block)
        return touch(block, 0, size);
    uint8_t kind = header_of(op);
    if (kind == OP_ZEROED && size && (block[0] || memcmp(block, block + 1, size - 1)))
        op->header |= FLAG_NOT_ZEROED;
    if (kind != OP_REALLOC) {
        *seed = ++patterns * 0x9e3779b1u;
    } else if (!has_pattern(block, kept, *seed)) {
        op->header |= FLAG_NOT_COPIED;
        kept = 0;
    }
    for (uint64_t i = kept; i < size; i++)
        block[i] = pattern(i, *seed);
}

static void observe_call(struct op *op, struct op *release) {
    bool verifying = batch->mode == MODE_VERIFY;
    uint32_t header = header_of(op), number = op->block;
    uint8_t kind = header;
    uint64_t size = op->size, kept = kind == OP_REALLOC ? release->size : 0;
    char *old = batch->table[number], *block = NULL;
    if (verifying && (kind == OP_FREE || kind == OP_REALLOC)) {
        if (old && !has_pattern(old, release->size, batch->seeds[number]))
            op->header |= FLAG_CHANGED;
        release->block = ++tickets;
    }

    int64_t before = now();
    if (kind == OP_FREE)
        allocator.free(old), size = 0;
    else if (kind == OP_ALLOC)
        block = allocate(align_of(header), size);
    else if (kind == OP_ZEROED)
        block = allocate_zeroed(align_of(header), size);
    else
        block = reallocate(old, align_of(header), size, &kept);
    int64_t took = now() - before;

    batch->table[number] = block;
    if (!verifying) {
        touch_new(header, block, kept, size);
        op->size = took;
        return;
    }
    release->size = (uintptr_t)old;
    if (kind != OP_FREE) {
        op->block = ++tickets;
        op->size = (uintptr_t)block;
        verify_new(op, block, kept, size, &batch->seeds[number]);
    }
}

void run_observed(struct op *op, struct op *end) {
    for (; op < end; op++) {
        struct op *call = op;
        uint8_t kind = header_of(op);
        if (kind == OP_WAIT)
            await(&batch->op[op->size]);
        else if (kind == OP_SLEEP)
            op->size = sleep_until(origin + op->size);
        else if (kind == OP_TOUCH)
            touch_start(op);
        else if (kind == OP_CONTROL)
            control(op);
        else if (kind == OP_CLOCK)
            set_clock(op->size);
        else
            observe_call(call, kind == OP_REALLOC ? ++op : op);
        if (header_of(call) & FLAG_AWAITED)
            announce(call);
    }
}
