// Entry points for functions that the shim does not define by name: those of an allocator that is
// linked in, and all of them in a process that heaptape attaches to. The recorder fills in the
// table, and sends calls to the stubs. capture/internal/hooks mirrors this file.
#pragma once

#include "protocol.h"

#pragma GCC visibility push(hidden)

enum { HOOKS = 512, STUB_BYTES = 16 };

enum hook_kind {
    HOOK_ALLOC,
    HOOK_ZEROED,
    HOOK_REALLOC,
    HOOK_FREE,
    HOOK_RESIZE,    // xallocx, which returns the block's usable size
    HOOK_DUPLICATE, // strdup, whose size is that of its result
    HOOK_OUT,       // posix_memalign, which stores the block through its first argument
};

struct hook {
    void *real;
    // If set, a recorded call goes here instead, and on to `real` only if it fails. That is for
    // operator new where an exception could not pass our frames.
    void *without_throwing;
    uint8_t kind;
    // Which argument each is, from 1, or zero. The size is multiplied by the count.
    uint8_t block, size, count, align;
    uint8_t flags; // jemalloc's, which hold an alignment and a wish for zeros
};

extern struct hook heaptape_hooks[HOOKS];
extern const char heaptape_stubs[HOOKS][STUB_BYTES];

// What include/heaptape.h and the Rust crate call. Their kinds are those of enum record_kind.
void *heaptape_wrap(unsigned kind, void *(*call)(void *), void *context, void *old, size_t size,
                    size_t align);

#pragma GCC visibility pop
