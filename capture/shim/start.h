#pragma once

#include "state.h"

#pragma GCC visibility push(hidden)

// Finds the real allocator and connects to the recorder, once. Every entry point that needs either
// calls this first, since it may run before the shim's constructors.
void start(void);

// Only in the attached build. A child that is forked while heaptape is still replacing pointers
// keeps some of each kind, so its trace would have frees without their allocations.
bool was_forked_too_soon(void);

// The names of the functions in struct allocator, in its order.
extern const char *const allocator_names[sizeof(struct allocator) / sizeof(void *)];

#pragma GCC visibility pop
