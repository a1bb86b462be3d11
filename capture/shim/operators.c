// C++'s operator new and delete. Each goes to the next definition, whoever's that is.
//
// The C++ library's own call malloc and free, so they are recorded there. Those of jemalloc,
// mimalloc and tcmalloc do not, so they are recorded here. Each that the program starts with no
// definition of is withdrawn, so that a plugin loaded later binds as it would without us.
#include "modules.h"
#include "record.h"
#include "start.h"

#include <stdlib.h>

// Each operator takes at most three integer or pointer arguments, so one prototype serves all.
// The second column says whether a `new` has an alignment for its second argument.
// clang-format off
#define NEWS(X) \
    X(_Znwm, 0) X(_ZnwmRKSt9nothrow_t, 0) \
    X(_Znam, 0) X(_ZnamRKSt9nothrow_t, 0) \
    X(_ZnwmSt11align_val_t, 1) X(_ZnwmSt11align_val_tRKSt9nothrow_t, 1) \
    X(_ZnamSt11align_val_t, 1) X(_ZnamSt11align_val_tRKSt9nothrow_t, 1)
#define DELETES(X) \
    X(_ZdlPv, 0) X(_ZdlPvm, 0) X(_ZdlPvRKSt9nothrow_t, 0) X(_ZdlPvSt11align_val_t, 0) \
    X(_ZdaPv, 0) X(_ZdaPvm, 0) X(_ZdaPvRKSt9nothrow_t, 0) X(_ZdaPvSt11align_val_t, 0) \
    X(_ZdlPvmSt11align_val_t, 0) X(_ZdlPvSt11align_val_tRKSt9nothrow_t, 0) \
    X(_ZdaPvmSt11align_val_t, 0) X(_ZdaPvSt11align_val_tRKSt9nothrow_t, 0)
// clang-format on

typedef void *operator_t(uintptr_t, uintptr_t, uintptr_t);

// Returns NULL only if withdrawing failed, or the caller's reference was weak and already bound.
#define NEXT_OPERATOR(name) ((operator_t *)ONCE((start(), next_address(#name))))

// Once an operator is known to lead to the C++ library's, it is a single jump.
#define DEFINE_SHORTCUT(name)                                                                      \
    static operator_t first_or_foreign##name;                                                      \
    static operator_t *_Atomic shortcut##name = first_or_foreign##name;                            \
    EXPORT void *name(uintptr_t a, uintptr_t b, uintptr_t c) {                                     \
        return peek(shortcut##name)(a, b, c);                                                      \
    }

// A call to the C++ library's operator is a tail call, so that malloc and free see the program as
// their caller. A call to an allocator's is not, so that they see the shim.
#define DEFINE_NEW(name, aligned)                                                                  \
    DEFINE_SHORTCUT(name)                                                                          \
    static void *first_or_foreign##name(uintptr_t size, uintptr_t b, uintptr_t c) {                \
        operator_t *next = NEXT_OPERATOR(name);                                                    \
        if (unlikely(!next))                                                                       \
            return aligned ? aligned_alloc(b, size) : malloc(size);                                \
        if (!within(shim.allocator, (uintptr_t)next)) {                                            \
            shortcut##name = next;                                                                 \
            return next(size, b, c);                                                               \
        }                                                                                          \
        void *block = next(size, b, c);                                                            \
        if (window())                                                                              \
            record_alloc(aligned ? RECORD_MEMALIGN : RECORD_MALLOC, block, size, b, CALLER);       \
        return block;                                                                              \
    }
#define DEFINE_DELETE(name, aligned)                                                               \
    DEFINE_SHORTCUT(name)                                                                          \
    static void *first_or_foreign##name(uintptr_t block, uintptr_t b, uintptr_t c) {               \
        operator_t *next = NEXT_OPERATOR(name);                                                    \
        if (unlikely(!next))                                                                       \
            return free((void *)block), NULL;                                                      \
        if (!within(shim.allocator, (uintptr_t)next)) {                                            \
            shortcut##name = next;                                                                 \
            return next(block, b, c);                                                              \
        }                                                                                          \
        if (window() && block)                                                                     \
            record_free((void *)block, CALLER);                                                    \
        next(block, b, c);                                                                         \
        return NULL;                                                                               \
    }
NEWS(DEFINE_NEW)
DELETES(DEFINE_DELETE)

__attribute__((constructor)) static void withdraw_operators(void) {
#define NAME(name, aligned) #name,
    static const char *const names[] = {NEWS(NAME) DELETES(NAME)};
    struct definition unwanted[COUNT(names)];
    size_t count = 0;
    start();
    for (size_t i = 0; i < COUNT(names) && own_library(); i++) {
        if (!find_next_version(names[i], NULL).address) {
            unwanted[count] = find_in(own_library(), names[i]);
            unwanted[count++].address = NULL;
        }
    }
    redefine(unwanted, count);
}
