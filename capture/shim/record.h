// Writes events to the calling thread's ring. protocol.h says what each kind holds.
#pragma once

#include "unwind.h"

#pragma GCC visibility push(hidden)

// `extra` is a memalign's alignment.
void record_alloc(enum record_kind kind, void *block, size_t size, uint64_t extra,
                  const struct registers *caller);
void record_free(void *block, const struct registers *caller);
// Makes the real call too, since it has to record on both sides of that.
void *record_realloc(void *old, size_t size, const struct registers *caller);
// The two sides, for one who makes the call.
struct resizing {
    uint64_t stack;
    uint32_t window;
    uintptr_t old; // as it was recorded, or zero if it was not
};
struct resizing record_resizing(void *old, const struct registers *caller);
void record_resized(struct resizing began, void *block, size_t size,
                    const struct registers *caller);
void record_mapping(void *start, size_t size, const struct registers *caller);
// For the records that are no heap calls, which are written even while recording is off.
void record_text(enum record_kind kind, const uint64_t *fields, uint32_t count, const char *text,
                 size_t length);

#pragma GCC visibility pop
