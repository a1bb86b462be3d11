#pragma once

#include "base.h"

#include <sys/wait.h>

#pragma GCC visibility push(hidden)

// Each passes what a wait call returned on to the recorder, if it says that a child has ended.
void note_reaped(pid_t pid, int status);
void note_reaped_info(const siginfo_t *info);

#pragma GCC visibility pop
