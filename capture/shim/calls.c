// The C allocation entry points. A release is recorded before the real call and an acquisition
// after it, each by the state of the switch at that moment; see "Order" in protocol.h.
#include "shim.h"

#include <string.h>
#include <sys/auxv.h>

INLINE bool is_early(void *block) {
    return (uintptr_t)block - (uintptr_t)early_heap < EARLY_HEAP_BYTES;
}

INLINE size_t saturated_product(size_t count, size_t size) {
    size_t product;
    return __builtin_mul_overflow(count, size, &product) ? SIZE_MAX : product;
}

// glibc rounds an alignment up to a power of two.
static size_t honoured(size_t align) {
    return align <= 1 || align > SIZE_MAX / 2 ? align
                                              : (size_t)2 << (63 - __builtin_clzl(align - 1));
}

EXPORT void *malloc(size_t size) {
    void *block = shim.real.malloc(size);
    if (window())
        record_alloc(RECORD_MALLOC, block, size, 0, CALLER);
    return block;
}

EXPORT void *calloc(size_t count, size_t size) {
    void *block = shim.real.calloc(count, size);
    if (window())
        record_alloc(RECORD_CALLOC, block, saturated_product(count, size), 0, CALLER);
    return block;
}

// Inlined, so that CALLER is the exported function's.
INLINE void release(void *block) {
    if (unlikely(is_early(block)))
        return;
    if (window() && block)
        record_free(block, CALLER);
    shim.real.free(block);
}

EXPORT void free(void *block) { release(block); }
EXPORT void cfree(void *block) { release(block); }
EXPORT void free_sized(void *block, size_t size UNUSED) { release(block); }
EXPORT void free_aligned_sized(void *block, size_t align UNUSED, size_t size UNUSED) {
    release(block);
}

COLD static void *move_early_block(void *old, size_t size) {
    size_t left = early_heap + EARLY_HEAP_BYTES - (char *)old;
    void *block = shim.real.malloc(size);
    return block ? memmove(block, old, size < left ? size : left) : NULL;
}

INLINE void *reallocate(void *old, size_t size) {
    if (unlikely(is_early(old)))
        return move_early_block(old, size);
    if (window() && old)
        return record_realloc(old, size, CALLER);
    void *block = shim.real.realloc(old, size);
    // If recording came on meanwhile, the old block is from before it, and this one is new.
    if (window() && (block || !old))
        record_alloc(RECORD_REALLOC, block, size, 0, CALLER);
    return block;
}

EXPORT void *realloc(void *old, size_t size) { return reallocate(old, size); }

// Every allocator refuses SIZE_MAX with ENOMEM, as reallocarray must on overflow.
EXPORT void *reallocarray(void *old, size_t count, size_t size) {
    return reallocate(old, saturated_product(count, size));
}

EXPORT void *memalign(size_t align, size_t size) {
    void *block = shim.real.memalign(align, size);
    if (window())
        record_alloc(RECORD_MEMALIGN, block, size, honoured(align), CALLER);
    return block;
}

EXPORT void *aligned_alloc(size_t align, size_t size) {
    void *block = shim.real.aligned_alloc(align, size);
    if (window())
        record_alloc(RECORD_MEMALIGN, block, size, honoured(align), CALLER);
    return block;
}

EXPORT int posix_memalign(void **result, size_t align, size_t size) {
    int error = shim.real.posix_memalign(result, align, size);
    if (window())
        record_alloc(RECORD_MEMALIGN, error ? NULL : *result, size, align, CALLER);
    return error;
}

EXPORT void *valloc(size_t size) {
    void *block = shim.real.valloc(size);
    if (window())
        record_alloc(RECORD_MEMALIGN, block, size, getauxval(AT_PAGESZ), CALLER);
    return block;
}

EXPORT void *pvalloc(size_t size) {
    void *block = shim.real.pvalloc(size);
    if (window()) {
        size_t page = getauxval(AT_PAGESZ); // the caller may use the whole of the last page
        record_alloc(RECORD_MEMALIGN, block, block ? (size + page - 1) & -page : size, page,
                     CALLER);
    }
    return block;
}
