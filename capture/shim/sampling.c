#include "sampling.h"

#include <sys/mman.h>

enum { WAYS = 4, OVERFLOWED = 0x40, ALWAYS = 0x80 };

// Each byte counts the blocks in its bucket, and has those two flags.
_Atomic uint8_t watched[1 << WATCH_BITS];
static _Atomic uintptr_t (*buckets)[WAYS]; // NULL if there was no room, and then all overflow

void prepare_sampling(void) {
    if (buckets || sandboxed())
        return;
    long address = kernel(SYS_mmap, 0, sizeof *buckets << WATCH_BITS, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);
    buckets = address < 0 ? NULL : (void *)address;
}

// Returns -ln(n / 2^32) for n from 1 to 2^32, with 32 bits after the point. Each squaring gives one
// bit of the binary logarithm. The shim may not touch the floating-point registers.
static uint64_t negative_logarithm(uint64_t n) {
    const uint64_t ln_2 = 0xb17217f8;
    int whole = 63 - __builtin_clzl(n);
    uint64_t log = (uint64_t)whole << 32,
             x = n << (62 - whole); // from 1 up to 2, with 62 bits after
    for (int bit = 31; bit >= 8; bit--) {
        x = (unsigned __int128)x * x >> 62;
        log |= (x >> 63) << bit;
        x >>= x >> 63;
    }
    return (unsigned __int128)((32ull << 32) - log) * ln_2 >> 32;
}

// The clock makes a fork's draws differ from its parent's, and the count's address one thread's
// from another's.
static uint64_t draw(const uint64_t *bytes_left) {
    static _Atomic uint64_t draws;
    uint64_t random =
        mix(mix(mix(shim.tick_origin, ticks()), ++draws), (uintptr_t)bytes_left) * GOLDEN;
    return 1 + (uint64_t)((unsigned __int128)negative_logarithm((random >> 32) + 1) *
                              shim.sample_interval >>
                          32);
}

bool is_sampled(uint64_t *bytes_left, size_t size) {
    if (!*bytes_left)
        *bytes_left = draw(bytes_left);
    if (counts_off(bytes_left, size + !size))
        return false;
    *bytes_left = draw(bytes_left);
    return true;
}

void watch_block(const void *block) {
    size_t index = watch_index(block);
    for (int way = 0; buckets && way < WAYS; way++)
        if (peek(buckets[index][way]) == (uintptr_t)block) // its last free was during a pause
            return;
    for (int way = 0; buckets && way < WAYS; way++) {
        if (atomic_compare_exchange_strong(&buckets[index][way], &(uintptr_t){0},
                                           (uintptr_t)block)) {
            watched[index]++;
            return;
        }
    }
    watched[index] |= OVERFLOWED;
}

bool unwatch_block(const void *block) {
    size_t index = watch_index(block);
    for (int way = 0; buckets && way < WAYS && peek(watched[index]); way++) {
        if (peek(buckets[index][way]) == (uintptr_t)block &&
            atomic_exchange(&buckets[index][way], 0)) {
            watched[index]--;
            return true;
        }
    }
    return peek(watched[index]) & OVERFLOWED;
}

void watch_always(const void *block) {
    if (!(peek(watched[watch_index(block)]) & ALWAYS))
        watched[watch_index(block)] |= ALWAYS;
}
