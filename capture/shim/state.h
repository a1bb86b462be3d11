// The settings that start-up finds, and that every later call reads.
#pragma once

#include "protocol.h"

#include <time.h>

#pragma GCC visibility push(hidden)

struct allocator {
    void *(*malloc)(size_t);
    void *(*calloc)(size_t, size_t);
    void *(*realloc)(void *, size_t);
    void (*free)(void *);
    void *(*memalign)(size_t, size_t);
    void *(*aligned_alloc)(size_t, size_t);
    int (*posix_memalign)(void **, size_t, size_t);
    void *(*valloc)(size_t);
    void *(*pvalloc)(size_t);
};

struct state {
    struct control *control; // before start-up, or with no recorder, one that is off
    struct identity *identity;
    struct allocator real; // all NULL before start-up, and when standing aside
    // The allocator's library and the shim's, for telling when an allocator calls its own entry
    // points. Both are empty with glibc's allocator, which never does.
    struct range allocator, self;
    struct range loader;
    _Atomic uint64_t generation; // changes when a library may have been unloaded
    uint64_t tick_origin, sample_interval;
    // control->skipping, if the allocator never calls its own entry points. A skipped call is then
    // a tail call.
    const _Atomic uint32_t *skipping_at_once;
    uint32_t stacks, max_depth, clock;
    _Atomic uint32_t filters; // seccomp filters that might object to the shim's system calls

    // The same as `real`, and set also when the allocator is a sanitizer's. The shim then stands
    // aside: it hands each call on, and leaves no frame of its own on the stack. It does that too
    // for a library whose own entry points it has patched.
    struct allocator next;
    bool sanitized, on_glibc, finding_leaks;
    uint64_t session;       // differs for each time that heaptape attaches
    struct shared *shared;  // NULL with no recorder
    _Atomic uint32_t banks; // how many are mapped
    int (*clock_gettime)(clockid_t, struct timespec *); // the vDSO's, if there is one
    const char *own_path;                               // as LD_PRELOAD has it
    char rings_path[64];
    char command[MAX_TEXT]; // the executable and the arguments, each ending in NUL
};

extern struct state shim;

// Stops this process's part in the recording, which goes on for the others.
void leave_recording(void);

INLINE uint32_t window(void) { return peek(shim.control->window); }

INLINE bool stands_aside(void) { return !shim.real.malloc; }

// While this holds, the shim makes no system call.
INLINE bool sandboxed(void) { return shim.filters != 0; }

// A new block holds whatever the last one there did, and old pointers would hide lost blocks from a
// scan. A larger block is mostly fresh from the kernel, and clearing it would make it resident.
INLINE void *scrubbed(void *block, size_t from, size_t size) {
    enum { LARGEST_SCRUBBED = 128 << 10 };
    if (unlikely(shim.finding_leaks) && block && from < size)
        memset((char *)block + from, 0,
               size - from < LARGEST_SCRUBBED ? size - from : LARGEST_SCRUBBED);
    return block;
}

uint64_t monotonic_time(void);

INLINE uint64_t ticks(void) {
#if defined(__x86_64__)
    if (likely(shim.clock == TICKS_TSC))
        return __builtin_ia32_rdtsc() - shim.tick_origin;
#endif
    if (shim.clock == TICKS_PUBLISHED)
        return peek(shim.control->now);
    return monotonic_time() - shim.tick_origin;
}

#pragma GCC visibility pop
