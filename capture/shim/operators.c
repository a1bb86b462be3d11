// C++'s operator new and delete. Each goes to the next definition, whoever's that is.
//
// The C++ library's own call malloc and free, so they are recorded there. Those of jemalloc,
// mimalloc and tcmalloc do not, so they are recorded here. If the program starts with no
// definition at all, ours are withdrawn, and a plugin loaded later binds as it would without us.
#include "shim.h"

#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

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

#define DECLARE(name, aligned) static void *(*next##name)(uintptr_t, uintptr_t, uintptr_t);
NEWS(DECLARE)
DELETES(DECLARE)

// A call to the C++ library's operator is a tail call, so that malloc and free see the program as
// their caller. A call to an allocator's is not, so that they see the shim.
// With no next definition, we are only reached if withdrawing failed.
#define DEFINE_NEW(name, aligned)                                                                  \
    EXPORT void *name(uintptr_t size, uintptr_t b, uintptr_t c) {                                  \
        if (unlikely(!next##name) && (start(), !next##name))                                       \
            return aligned ? aligned_alloc(b, size) : malloc(size);                                \
        if (!within(shim.allocator, (uintptr_t)next##name))                                        \
            return next##name(size, b, c);                                                         \
        void *block = next##name(size, b, c);                                                      \
        if (window())                                                                              \
            record_alloc(aligned ? RECORD_MEMALIGN : RECORD_MALLOC, block, size, b, CALLER);       \
        return block;                                                                              \
    }
#define DEFINE_DELETE(name, aligned)                                                               \
    EXPORT void *name(uintptr_t block, uintptr_t b, uintptr_t c) {                                 \
        if (unlikely(!next##name) && (start(), !next##name))                                       \
            return free((void *)block), NULL;                                                      \
        if (!within(shim.allocator, (uintptr_t)next##name))                                        \
            return next##name(block, b, c);                                                        \
        if (window() && block)                                                                     \
            record_free((void *)block, CALLER);                                                    \
        next##name(block, b, c);                                                                   \
        return NULL;                                                                               \
    }
NEWS(DEFINE_NEW)
DELETES(DEFINE_DELETE)

// The loader passes over a symbol whose value is zero. The shim is linked with a DT_HASH, which
// gives the number of symbols, and with its symbol table on pages that hold no code.
static void withdraw_operators(void) {
    ElfW(Sym) *symbols = NULL;
    const char *names = NULL;
    uint32_t count = 0;
    for (const ElfW(Dyn) *entry = _DYNAMIC; entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_SYMTAB)
            symbols = (ElfW(Sym) *)entry->d_un.d_ptr;
        else if (entry->d_tag == DT_STRTAB)
            names = (const char *)entry->d_un.d_ptr;
        else if (entry->d_tag == DT_HASH)
            count = ((const uint32_t *)entry->d_un.d_ptr)[1];
    }
    long first = (long)symbols & -getauxval(AT_PAGESZ), size = (long)(symbols + count) - first;
    if (kernel(SYS_mprotect, first, size, PROT_READ | PROT_WRITE, 0, 0, 0) != 0)
        return;
    for (uint32_t i = 0; i < count; i++)
        if (strncmp(names + symbols[i].st_name, "_Z", 2) == 0)
            symbols[i].st_value = 0;
    kernel(SYS_mprotect, first, size, PROT_READ, 0, 0, 0);
}

void find_operators(void) {
    if (!next_symbol("_Znwm"))
        return withdraw_operators();
#define FIND(name, aligned) next##name = next_symbol(#name);
    NEWS(FIND)
    DELETES(FIND)
}
