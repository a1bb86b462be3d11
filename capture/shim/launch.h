// Looks at a program that is about to be run: will it be recorded, and is it safe to try?
#pragma once

#include "state.h"

#pragma GCC visibility push(hidden)

struct launch {
    enum obstacle obstacle;
    bool harmful;    // with the shim in LD_PRELOAD, the program would complain or die
    char path[1024]; // of the executable, or a script's interpreter; absolute where possible
};

// Where a program's name is to be looked for: a directory's descriptor, AT_FDCWD, or this.
enum { ON_PATH = -1000 };

void inspect(struct launch *launch, int where, const char *name, char *const *environment);

// Takes the shim out of an environment's LD_PRELOAD, in place.
void remove_shim(char *const *environment);

// Does the same to a copy, for which `room` must have the size that copy_size returns.
size_t copy_size(char *const *environment);
char *const *copy_without_shim(char *const *environment, void *room);

#pragma GCC visibility pop
