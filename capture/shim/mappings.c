// The program's own anonymous mappings, so that a report can say whose resident memory they are.
// As with blocks, an unmapping is recorded before the real call, and a mapping after it. They are
// recorded while the switch is off too, as the recorder's list of them must stay whole.
//
// Allocators and sanitizers call these while they start, so they do not start the shim.
#include "record.h"
#include "ring.h"
#include "symbols.h"

#include <stdarg.h>
#include <sys/mman.h>

INLINE bool is_the_programs(uintptr_t caller) {
    return shim.shared && !shim.sample_interval && !shim.sanitized &&
           !within(shim.allocator, caller) && !thread.outer.returns;
}

// This keeps its locals out of munmap, where they would rule a tail call out.
__attribute__((noinline)) static void record_unmapping(void *start, size_t size) {
    uint64_t fields[] = {(uintptr_t)start, size};
    record_text(RECORD_UNMAP, fields, COUNT(fields), NULL, 0);
}

// On 64-bit systems these are two names for one function, but a wrapper may define just one.
#define MAP(name, offset_type)                                                                     \
    EXPORT void *name(void *wanted, size_t size, int access, int flags, int file,                  \
                      offset_type at) {                                                            \
        if (!(flags & MAP_ANONYMOUS) || !is_the_programs(CALLER_PC))                               \
            return NEXT(name)(wanted, size, access, flags, file, at);                              \
        void *start = NEXT(name)(wanted, size, access, flags, file, at);                           \
        if (start != MAP_FAILED)                                                                   \
            record_mapping(start, size, CALLER);                                                   \
        return start;                                                                              \
    }
MAP(mmap, off_t)
MAP(mmap64, off64_t)

EXPORT int munmap(void *start, size_t size) {
    if (is_the_programs(CALLER_PC))
        record_unmapping(start, size);
    return NEXT(munmap)(start, size);
}

EXPORT void *mremap(void *old, size_t old_size, size_t size, int flags, ...) {
    va_list list;
    va_start(list, flags);
    void *wanted = va_arg(list, void *); // the kernel looks at it only if the flags say so
    va_end(list);
    if (!is_the_programs(CALLER_PC))
        return NEXT(mremap)(old, old_size, size, flags, wanted);
    record_unmapping(old, old_size);
    void *start = NEXT(mremap)(old, old_size, size, flags, wanted);
    if (start == MAP_FAILED)
        record_mapping(old, old_size, CALLER);
    else
        record_mapping(start, size, CALLER);
    return start;
}
