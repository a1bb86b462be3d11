#include "state.h"

static struct control no_recorder = {.closed = CLOSED_BY_SHIM};

struct state shim = {.control = &no_recorder, .skipping_at_once = &no_recorder.skipping};

void leave_recording(void) {
    shim.control = &no_recorder;
    shim.skipping_at_once = &no_recorder.skipping;
}

// In nanoseconds. libc's function would do, but libfaketime and its like replace it.
uint64_t monotonic_time(void) {
    struct timespec now = {0};
    if (shim.clock_gettime)
        shim.clock_gettime(CLOCK_MONOTONIC, &now);
    else
        kernel(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000ull + now.tv_nsec;
}
