// The C allocation entry points. A release is recorded before the real call and an acquisition
// after it, each by the state of the switch at that moment; see "Order" in protocol.h.
#include "record.h"
#include "ring.h"
#include "sampling.h"
#include "start.h"
#include "symbols.h"

#include <malloc.h>
#include <stdlib.h>
#include <wchar.h>

// Opens each entry point. The first call starts the shim, and tries again.
#define UNLESS_READY(name, ...)                                                                    \
    if (unlikely(!shim.real.name)) {                                                               \
        start();                                                                                   \
        __typeof__(name) *again = stands_aside() ? shim.next.name : name;                          \
        return again(__VA_ARGS__);                                                                 \
    }

// The body of an entry point that returns a new block. The size may depend on `block`.
#define ACQUIRE(call, kind, size, alignment)                                                       \
    void *block = call;                                                                            \
    if (window())                                                                                  \
        record_alloc(kind, block, size, alignment, CALLER);                                        \
    return block

// Returns the bytes that glibc has given a block, which a scan reads too. With any other allocator
// it returns what it is told.
INLINE size_t usable(const void *block, size_t otherwise) {
    enum { FLAGS = 7, MAPPED_ALONE = 2 };
    if (likely(!shim.finding_leaks) || !block || !shim.on_glibc)
        return otherwise;
    size_t header = ((const size_t *)block)[-1];
    return (header & ~FLAGS) - (header & MAPPED_ALONE ? 16 : 8);
}

INLINE void *fresh(void *block, size_t size) { return scrubbed(block, 0, usable(block, size)); }

// These reads are plain ones, which the compiler can make part of a comparison. Each entry point
// makes them once, so it has no chance to keep or repeat them.
INLINE bool may_skip_at_once(void) { return likely(*(const uint32_t *)shim.skipping_at_once); }

INLINE bool skips_at_once(size_t size) {
    return may_skip_at_once() && counts_off(&thread.bytes_to_sample, size);
}

INLINE bool skips_block_at_once(const void *block) {
    return may_skip_at_once() && likely(!((const uint8_t *)watched)[watch_index(block)]);
}

// The four commonest are each in two parts, so that a call that a sample skips sets no frame up.

__attribute__((noinline)) static void *watched_malloc(size_t size) {
    UNLESS_READY(malloc, size);
    ACQUIRE(fresh(shim.real.malloc(size), size), RECORD_MALLOC, size, 0);
}

EXPORT void *malloc(size_t size) {
    return skips_at_once(size) ? shim.real.malloc(size) : watched_malloc(size);
}

__attribute__((noinline)) static void *watched_calloc(size_t count, size_t size) {
    UNLESS_READY(calloc, count, size);
    ACQUIRE(shim.real.calloc(count, size), RECORD_CALLOC, saturated_product(count, size), 0);
}

EXPORT void *calloc(size_t count, size_t size) {
    return skips_at_once(saturated_product(count, size)) ? shim.real.calloc(count, size)
                                                         : watched_calloc(count, size);
}

EXPORT void *memalign(size_t align, size_t size) {
    UNLESS_READY(memalign, align, size);
    ACQUIRE(fresh(shim.real.memalign(align, size), size), RECORD_MEMALIGN, size, honoured(align));
}

EXPORT void *aligned_alloc(size_t align, size_t size) {
    UNLESS_READY(aligned_alloc, align, size);
    ACQUIRE(fresh(shim.real.aligned_alloc(align, size), size), RECORD_MEMALIGN, size,
            honoured(align));
}

static size_t page_size(void) { return (size_t)ONCE((void *)auxiliary_value(AT_PAGESZ)); }

EXPORT void *valloc(size_t size) {
    UNLESS_READY(valloc, size);
    ACQUIRE(shim.real.valloc(size), RECORD_MEMALIGN, size, page_size());
}

// The caller may use the whole of the last page.
EXPORT void *pvalloc(size_t size) {
    UNLESS_READY(pvalloc, size);
    ACQUIRE(shim.real.pvalloc(size), RECORD_MEMALIGN,
            block ? (size + page_size() - 1) & -page_size() : size, page_size());
}

EXPORT int posix_memalign(void **result, size_t align, size_t size) {
    UNLESS_READY(posix_memalign, result, align, size);
    int error = shim.real.posix_memalign(result, align, size);
    if (window())
        record_alloc(RECORD_MEMALIGN, error ? NULL : fresh(*result, size), size, align, CALLER);
    return error;
}

__attribute__((noinline)) static void watched_free(void *block) {
    UNLESS_READY(free, block);
    if (window() && block)
        record_free(block, CALLER);
    shim.real.free(block);
}

EXPORT void free(void *block) {
    if (skips_block_at_once(block))
        shim.real.free(block);
    else
        watched_free(block);
}

__attribute__((noinline)) static void *watched_realloc(void *old, size_t size) {
    UNLESS_READY(realloc, old, size);
    if (window() && old) {
        size_t kept = usable(old, SIZE_MAX);
        void *block = record_realloc(old, size, CALLER);
        return scrubbed(block, kept, usable(block, size));
    }
    void *block = shim.real.realloc(old, size);
    if (!old)
        fresh(block, size);
    // If recording came on meanwhile, the old block is from before it, and this one is new.
    if (window() && (block || !old))
        record_alloc(RECORD_REALLOC, block, size, 0, CALLER);
    return block;
}

EXPORT void *realloc(void *old, size_t size) {
    return skips_block_at_once(old) && counts_off(&thread.bytes_to_sample, size)
               ? shim.real.realloc(old, size)
               : watched_realloc(old, size);
}

// The rest are tail calls, so the function that they reach sees the program as its caller.

// These are made of free and realloc, which must be the program's own if it has them.
#define FIRST(name) ((__typeof__(name) *)ONCE(first_address(#name)))

EXPORT void cfree(void *block) { FIRST(free)(block); }
EXPORT void free_sized(void *block, size_t size UNUSED) { FIRST(free)(block); }
EXPORT void free_aligned_sized(void *block, size_t align UNUSED, size_t size UNUSED) {
    FIRST(free)(block);
}

// Every allocator refuses SIZE_MAX with ENOMEM, as reallocarray must on overflow.
EXPORT void *reallocarray(void *old, size_t count, size_t size) {
    return FIRST(realloc)(old, saturated_product(count, size));
}

// glibc's second names. Each is recorded if it is the same function as its first. If it is not, the
// caller is a wrapper that our own entry point called.
#define SECOND_NAME(type, name, parameters, ...)                                                   \
    EXPORT type __libc_##name parameters {                                                         \
        __typeof__(name) *next = NEXT(__libc_##name);                                              \
        start();                                                                                   \
        return (next == shim.real.name ? name : next)(__VA_ARGS__);                                \
    }
SECOND_NAME(void *, malloc, (size_t size), size)
SECOND_NAME(void *, calloc, (size_t count, size_t size), count, size)
SECOND_NAME(void *, realloc, (void *old, size_t size), old, size)
SECOND_NAME(void, free, (void *block), block)
SECOND_NAME(void *, memalign, (size_t align, size_t size), align, size)
SECOND_NAME(void *, valloc, (size_t size), size)
SECOND_NAME(void *, pvalloc, (size_t size), size)

// libc's copying functions call malloc, and are recorded there. An allocator's own do not.
#define DUPLICATE(name, size, ...)                                                                 \
    start();                                                                                       \
    __typeof__(name) *next = NEXT(name);                                                           \
    if (!within(shim.allocator, (uintptr_t)next))                                                  \
        return next(__VA_ARGS__);                                                                  \
    ACQUIRE(next(__VA_ARGS__), RECORD_MALLOC, size, 0)

static size_t wide_size(const wchar_t *text) {
    const wchar_t *end = text;
    while (*end++)
        __asm__ volatile(""); // or the compiler may call wcslen
    return (end - text) * sizeof *text;
}

// An allocator may take NULL, and give it back.
#define SIZE_IF_COPIED(size) (block ? (size) : 0)

EXPORT char *strdup(const char *text) {
    DUPLICATE(strdup, SIZE_IF_COPIED(text_length(text, SIZE_MAX) + 1), text);
}
EXPORT char *strndup(const char *text, size_t most) {
    DUPLICATE(strndup, SIZE_IF_COPIED(text_length(text, most) + 1), text, most);
}
EXPORT wchar_t *wcsdup(const wchar_t *text) {
    DUPLICATE(wcsdup, SIZE_IF_COPIED(wide_size(text)), text);
}
