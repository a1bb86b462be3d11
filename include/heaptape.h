/* Lets heaptape record an allocator that it cannot find by itself: one of your own, or any in a
 * stripped program. Call the allocator through these, as in heaptape_malloc(pool_alloc, 100). There
 * is nothing to link. While heaptape is absent, each costs a load and a branch. For GCC or Clang,
 * on 64-bit Linux. */
#ifndef HEAPTAPE_H
#define HEAPTAPE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The rest of this part is the contract with every release of heaptape, and is not for calling. */

enum { HEAPTAPE_MALLOC = 1, HEAPTAPE_CALLOC, HEAPTAPE_ALIGNED, HEAPTAPE_REALLOC, HEAPTAPE_FREE };

typedef void *heaptape_hook_t(unsigned kind, void *(*call)(void *), void *context, void *old,
                              size_t size, size_t align);

/* heaptape finds this by the note, which survives stripping, and sets it. Each module has its own.
 */
__attribute__((weak, used, visibility("hidden"))) heaptape_hook_t *heaptape_hook_v1;

__asm__(".pushsection .note.heaptape, \"a\", %note\n"
        ".balign 4\n"
        ".long 9, 4, 1\n"
        ".asciz \"heaptape\"\n"
        ".balign 4\n"
        ".long heaptape_hook_v1 - .\n"
        ".popsection");

struct heaptape_call {
    unsigned kind;
    union {
        void *(*one_size)(size_t);
        void *(*two_sizes)(size_t, size_t);
        void *(*resize)(void *, size_t);
        void (*release)(void *);
    } function;
    void *block;
    size_t first, second;
};

static inline void *heaptape_make_call(void *context) {
    const struct heaptape_call *c = (const struct heaptape_call *)context;
    if (c->kind == HEAPTAPE_MALLOC)
        return c->function.one_size(c->first);
    if (c->kind == HEAPTAPE_REALLOC)
        return c->function.resize(c->block, c->first);
    if (c->kind != HEAPTAPE_FREE)
        return c->function.two_sizes(c->first, c->second);
    c->function.release(c->block);
    return NULL;
}

#define HEAPTAPE_INLINE static inline __attribute__((always_inline))

/* Returns from its function, if heaptape is there. */
#define HEAPTAPE_REPORT(kind, member, block, first, second, size, align)                           \
    heaptape_hook_t *hook = __atomic_load_n(&heaptape_hook_v1, __ATOMIC_RELAXED);                  \
    if (__builtin_expect(hook != NULL, 0)) {                                                       \
        struct heaptape_call call = {kind, {NULL}, block, first, second};                          \
        call.function.member = function;                                                           \
        return hook(kind, heaptape_make_call, &call, block, size, align);                          \
    }

/* These are for calling. Each takes the allocator's function, and then that function's arguments.
 */

HEAPTAPE_INLINE void *heaptape_malloc(void *(*function)(size_t), size_t size) {
    HEAPTAPE_REPORT(HEAPTAPE_MALLOC, one_size, NULL, size, 0, size, 0)
    return function(size);
}

HEAPTAPE_INLINE void *heaptape_calloc(void *(*function)(size_t, size_t), size_t count,
                                      size_t size) {
    HEAPTAPE_REPORT(HEAPTAPE_CALLOC, two_sizes, NULL, count, size, count * size, 0)
    return function(count, size);
}

HEAPTAPE_INLINE void *heaptape_aligned_alloc(void *(*function)(size_t, size_t), size_t align,
                                             size_t size) {
    HEAPTAPE_REPORT(HEAPTAPE_ALIGNED, two_sizes, NULL, align, size, size, align)
    return function(align, size);
}

HEAPTAPE_INLINE void *heaptape_realloc(void *(*function)(void *, size_t), void *block,
                                       size_t size) {
    HEAPTAPE_REPORT(HEAPTAPE_REALLOC, resize, block, size, 0, size, 0)
    return function(block, size);
}

/* It returns NULL, so that `p = heaptape_free(pool_free, p)` leaves no dangling pointer. */
HEAPTAPE_INLINE void *heaptape_free(void (*function)(void *), void *block) {
    HEAPTAPE_REPORT(HEAPTAPE_FREE, release, block, 0, 0, 0, 0)
    function(block);
    return NULL;
}

#ifdef __cplusplus
}
#endif

#endif
