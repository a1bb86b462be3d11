// What a seccomp filter would do to the shim's system calls.
#pragma once

#include "base.h"

#include <linux/filter.h>

// From the mildest.
enum verdict { FILTER_ALLOWS, FILTER_MAY_REFUSE, FILTER_MAY_KILL };

// The filter must be one that the kernel has accepted.
__attribute__((visibility("hidden"))) enum verdict judge_filter(const struct sock_fprog *filter);
