#pragma once

#include "base.h"

// Makes the execve or execveat system call through the next `syscall`, and notes it.
__attribute__((visibility("hidden"))) long raw_exec(long number, const long arguments[6]);
