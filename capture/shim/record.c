// The usual path: one event, from its stack to its words in the ring.
#include "record.h"
#include "modules.h"
#include "recall.h"
#include "ring.h"
#include "sampling.h"

// A record being written. Its own copy of the ring's fields stays in registers.
struct writer {
    uint64_t *words;
    uint32_t head, mask;
};

INLINE void put(struct writer *w, uint64_t word) { w->words[w->head++ & w->mask] = word; }

INLINE bool begin(struct ring *ring, struct writer *w, uint32_t words) {
    if (unlikely(ring->limit - ring->head < words + 1) && !make_room(ring, words + 1))
        return false;
    *w = (struct writer){ring->words, ring->head, ring->mask};
    if (unlikely(atomic_load_explicit(ring->lane, memory_order_acquire) != ring->turn)) {
        ring->turn = ++*ring->lane;
        put(w, RECORD_TURN | ring->turn << 8);
    }
    return true;
}

INLINE void publish(struct ring *ring, const struct writer *w) {
    ring->head = w->head;
    atomic_store_explicit(&ring->slot->head, w->head, memory_order_release);
}

COLD static bool renew(struct ring *ring) {
    bool emulated = notice_emulated_fork();
    if (emulated && ring->seed && ring->seed == shim.identity->seed && ring->window == window())
        return true;
    struct writer w;
    if (!refresh_ring(ring) || !begin(ring, &w, 1))
        return false;
    ring->trusted_seed = emulated ? 0 : ring->seed;
    put(&w, RECORD_WINDOW | (uint64_t)ring->window << 8);
    publish(ring, &w);
    return true;
}

// Every enter, whatever it returns, is paired with a leave.
INLINE struct ring *enter(void) {
    unsigned level = thread.level++;
    atomic_signal_fence(memory_order_seq_cst);
    struct ring *ring = thread.rings;
    if (unlikely(level)) {
        if (level >= LEVELS) {
            shim.control->lost++;
            return NULL;
        }
        ring += level;
    }
    __asm__("" : "+r"(ring)); // or the compiler works the address out again at every use
    uint64_t seed = peek(shim.identity->seed);
    if (likely(ring->trusted_seed == seed && seed && ring->window == window() &&
               is_this_threads(ring)))
        return ring;
    return renew(ring) ? ring : NULL;
}

INLINE void leave(void) {
    atomic_signal_fence(memory_order_seq_cst);
    thread.level--;
}

static void write_text(struct ring *ring, enum record_kind kind, const uint64_t *fields,
                       uint32_t count, const char *text, size_t length) {
    struct writer w;
    if (!begin(ring, &w, 1 + count + (length + 7) / 8))
        return;
    ring->dense_calls = 0; // a call after this must not seem to be before it
    put(&w, kind | length << 8);
    for (uint32_t i = 0; i < count; i++)
        put(&w, fields[i]);
    for (size_t i = 0; i < length; i += 8) {
        uint64_t word = 0;
        memcpy(&word, text + i, length - i < 8 ? length - i : 8);
        put(&w, word);
    }
    publish(ring, &w);
}

void record_text(enum record_kind kind, const uint64_t *fields, uint32_t count, const char *text,
                 size_t length) {
    if (shim.control->closed)
        return;
    struct ring *ring = enter();
    if (ring)
        write_text(ring, kind, fields, count, text, length);
    leave();
}

// The hashes of the stacks and modules that the recorder has been sent. Forgetting one only
// sends it again. A hash is stored after its record is published, so whoever sees it comes later.
enum { SENT_BITS = 15 };
static _Atomic uint64_t sent[1 << SENT_BITS][2];

INLINE bool was_sent(uint64_t hash) {
    _Atomic uint64_t *pair = sent[hash >> (64 - SENT_BITS)];
    return atomic_load_explicit(&pair[0], memory_order_acquire) == hash ||
           atomic_load_explicit(&pair[1], memory_order_acquire) == hash;
}

static void mark_sent(uint64_t hash) {
    _Atomic uint64_t *pair = sent[hash >> (64 - SENT_BITS)];
    atomic_store_explicit(&pair[1], atomic_exchange(&pair[0], hash), memory_order_release);
}

static void send_module(struct ring *ring, const struct module *module) {
    uint64_t hash = mix(~ring->seed, module->range.start);
    if (was_sent(hash))
        return;
    uint64_t fields[] = {module->range.start, module->range.start + module->range.size,
                         module->bias, 0};
    size_t length = describe_module(module, ring->unwinder->text, &fields[3]);
    write_text(ring, RECORD_MODULE, fields, 4, ring->unwinder->text, length);
    mark_sent(hash);
}

__attribute__((noinline)) static void send_stack(struct ring *ring, uint64_t hash,
                                                 const struct frame *frames, uint32_t depth,
                                                 enum cut cut) {
    uint64_t homeless[MAX_DEPTH / 64] = {0};
    struct module module = {0};
    for (uint32_t i = 0; i < depth; i++) {
        if (within(module.range, frames[i].at.pc - 1))
            continue;
        if (find_module(frames[i].at.pc - 1, &module))
            send_module(ring, &module);
        else
            homeless[i / 64] |= 1ull << i % 64;
    }
    struct writer w;
    if (!begin(ring, &w, 3 + depth))
        return;
    put(&w, RECORD_STACK | depth << 8);
    put(&w, hash);
    put(&w, cut);
    for (uint32_t i = 0; i < depth; i++)
        put(&w, frames[i].at.pc | (homeless[i / 64] >> i % 64 & 1 ? NO_MODULE : 0));
    publish(ring, &w);
    mark_sent(hash);
}

INLINE uint64_t *lately(struct ring *ring, uint64_t hash) {
    return &ring->unwinder->lately[hash >> (64 - LATELY_BITS)];
}

// Most of a compiler's stacks do not come again soon, and would only push out those that do. So one
// is memorised when it is walked again, or now and then in case it shares its place in `lately`.
__attribute__((noinline)) static uint64_t walk(struct ring *ring, const struct registers *caller) {
    struct unwinder *u = ring->unwinder;
    uint64_t hash = unwind(u, caller, ring->seed);
    bool is_repeat = *lately(ring, hash) == hash;
    if (!is_repeat && !was_sent(hash))
        send_stack(ring, hash, u->frames, u->depth, u->cut);
    if (is_repeat || ++u->walks % 8 == 0)
        memorise(u);
    *lately(ring, hash) = hash;
    return hash;
}

// Returns the hash that stands for the caller's stack, or for its innermost frame alone.
INLINE uint64_t stack_of(struct ring *ring, const struct registers *caller, bool whole) {
    if (!ring->unwinder)
        return 0;
    if (whole)
        return recall(&ring->unwinder->recall, caller) ?: walk(ring, caller);
    uint64_t hash = (ring->seed ^ caller->pc) * GOLDEN;
    if (unlikely(*lately(ring, hash) != hash)) {
        if (!was_sent(hash))
            send_stack(ring, hash, &(struct frame){.at = *caller}, 1, NOT_CUT);
        *lately(ring, hash) = hash;
    }
    return hash;
}

// Reading the clock is half the cost of a call. So once a thread's calls have come under a
// microsecond apart for a while, it is read for one in eight, and the rest get the same time. The
// calls that follow such a burst could then be early, but by no more than one of the recorder's
// rounds.
INLINE uint64_t time_of_call(struct ring *ring, size_t size) {
    enum { CLOSE = 2000, DENSE = 32, STRIDE = 8, LARGE = 64 << 10 }; // ticks, calls, calls, bytes
    uint64_t round = peek(shim.control->rounds);
    if (ring->dense_calls > DENSE && round == ring->round && size < LARGE) {
        ring->dense_calls--;
        return ring->time;
    }
    uint64_t time = ticks(), since = time - ring->time;
    if (ring->dense_calls >= DENSE)
        ring->dense_calls = since < STRIDE * CLOSE ? DENSE + STRIDE - 1 : 0;
    else
        ring->dense_calls = since < CLOSE ? ring->dense_calls + 1 : 0;
    ring->round = round;
    return ring->time = time;
}

INLINE void write_call(struct ring *ring, enum record_kind kind, uint64_t stack, uintptr_t block,
                       size_t size, uint64_t extra) {
    struct writer w;
    uint64_t time = kind == RECORD_RESIZING ? 0 : time_of_call(ring, size);
    if (!begin(ring, &w, 5))
        return;
    prefetch_for_write(&w.words[(w.head + 64) & w.mask]); // the recorder's core had the line last
    put(&w, kind | time << 8);
    put(&w, stack);
    put(&w, block);
    if (kind < RECORD_FREE)
        put(&w, size);
    if (kind == RECORD_MEMALIGN || kind == RECORD_REALLOC)
        put(&w, extra);
    publish(ring, &w);
}

// An allocator that calls its own entry points reaches us again, for the same block.
INLINE bool is_nested(const struct registers *caller) {
    if (ATTACHED) // all calls come from hooks, which have asked already
        return false;
    if (is_inside_hook(caller))
        return true;
    return unlikely(shim.self.size) &&
           (within(shim.self, caller->pc) ||
            (within(shim.allocator, caller->pc) && serves_another_call(caller)));
}

// Each of these two returns the address to record, or zero if the call is to be left out.

COLD static uintptr_t sample_new(void *block, bool sampled) {
    if (sampled && block) {
        watch_block(block);
        return (uintptr_t)block;
    }
    return is_skipping() ? 0 : (uintptr_t)block | UNSAMPLED;
}

COLD static uintptr_t sample_old(void *block) {
    if (unwatch_block(block))
        return (uintptr_t)block;
    return is_skipping() ? 0 : (uintptr_t)block | UNSAMPLED;
}

INLINE bool draws_sample(size_t size) {
    return !counts_off(&thread.bytes_to_sample, size) && is_sampled(&thread.bytes_to_sample, size);
}

void record_alloc(enum record_kind kind, void *block, size_t size, uint64_t extra,
                  const struct registers *caller) {
    // A nested call uses its draw up like any other. Otherwise that would fall to the call around
    // it.
    bool sampled = unlikely(shim.sample_interval) && draws_sample(size);
    if ((shim.sample_interval && !sampled && is_skipping()) || is_nested(caller))
        return;
    uintptr_t address = (uintptr_t)block;
    if (unlikely(shim.sample_interval) && !(address = sample_new(block, sampled)))
        return;
    struct ring *ring = enter();
    if (ring)
        write_call(ring, kind, stack_of(ring, caller, true), address, size, extra);
    leave();
}

void record_free(void *block, const struct registers *caller) {
    if (skips_free(block) || is_nested(caller))
        return;
    if (unlikely(within(shim.loader, caller->pc)) && means_unloading(block)) {
        record_text(RECORD_UNLOAD, NULL, 0, NULL, 0);
        new_generation();
    }
    uintptr_t address = (uintptr_t)block;
    if (unlikely(shim.sample_interval) && !(address = sample_old(block)))
        return;
    struct ring *ring = enter();
    if (ring)
        write_call(ring, RECORD_FREE, stack_of(ring, caller, shim.stacks == STACKS_ALL), address, 0,
                   0);
    leave();
}

void record_mapping(void *start, size_t size, const struct registers *caller) {
    if (shim.control->closed)
        return;
    struct ring *ring = enter();
    if (ring) {
        uint64_t fields[] = {stack_of(ring, caller, true), (uintptr_t)start, size};
        write_text(ring, RECORD_MAP, fields, COUNT(fields), NULL, 0);
    }
    leave();
}

INLINE struct resizing before_realloc(void *old, const struct registers *caller) {
    struct resizing began = {.old = (uintptr_t)old};
    if (unlikely(shim.sample_interval) && (skips_free(old) || !(began.old = sample_old(old))))
        return (struct resizing){0};
    struct ring *ring = enter();
    if (ring) {
        began.stack = stack_of(ring, caller, true);
        began.window = ring->window;
        write_call(ring, RECORD_RESIZING, began.stack, began.old, 0, 0);
    }
    leave();
    return began;
}

// The new block is sampled afresh, by its own size. Returns false if neither is to be recorded.
INLINE bool sample_resized(struct resizing *began, uintptr_t *address, size_t size) {
    void *block = (void *)*address;
    if (!block && size && began->old &&
        !(began->old & UNSAMPLED)) // it failed, and the old one lives on
        watch_block((void *)began->old);
    bool sampled = draws_sample(size);
    if (!began->old && !sampled && is_skipping())
        return false;
    if (block)
        *address = sample_new(block, sampled) ?: *address | UNSAMPLED;
    return true;
}

INLINE void after_realloc(struct resizing began, void *block, size_t size,
                          const struct registers *caller) {
    uintptr_t address = (uintptr_t)block;
    if (!window() || (unlikely(shim.sample_interval) && !sample_resized(&began, &address, size)))
        return;
    struct ring *ring = enter();
    if (ring && ring->window == began.window)
        write_call(ring, RECORD_REALLOC, began.stack, address, size, began.old);
    else if (ring &&
             block) // the old block is from before this window, or no block at all stands for it
        write_call(ring, RECORD_REALLOC, stack_of(ring, caller, true), address, size,
                   began.old ? 0 : UNSAMPLED | 1);
    leave();
}

void *record_realloc(void *old, size_t size, const struct registers *caller) {
    if (is_nested(caller))
        return shim.real.realloc(old, size);
    struct resizing began = before_realloc(old, caller);
    void *block = shim.real.realloc(old, size);
    after_realloc(began, block, size, caller);
    return block;
}

struct resizing record_resizing(void *old, const struct registers *caller) {
    return before_realloc(old, caller);
}

void record_resized(struct resizing began, void *block, size_t size,
                    const struct registers *caller) {
    after_realloc(began, block, size, caller);
}
