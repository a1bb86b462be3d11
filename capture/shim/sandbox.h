// Keeps the shim within the limits that a program sets itself.
#pragma once

#include "filter.h"

#pragma GCC visibility push(hidden)

// These two go round a call that may turn seccomp on. The shim falls silent before it, since the
// filter takes effect at once, and speaks again if the call failed or the filter allows it to.
void before_seccomp(bool strict);
void after_seccomp(bool strict, bool succeeded, const struct sock_fprog *filter);

// Says whether a filter might kill a program in which the shim starts afresh, knowing nothing of
// it.
bool filter_may_kill(void);

// For when reading the time-stamp counter is about to become fatal.
void give_up_the_counter(void);

#pragma GCC visibility pop
