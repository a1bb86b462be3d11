#pragma once

#include "symbols.h"

#pragma GCC visibility push(hidden)

// Points the variable of each include/heaptape.h and each Rust crate in the program at the shim.
// Says whether there was any.
bool connect_wrappers(void);

// Asks the recorder whether the executable has an allocator linked in, and patches its entry points
// if so. Failing that, it does the same for a library, if one is given. Says which it patched.
enum patched patch_allocator(const struct link_map *library);

#pragma GCC visibility pop
