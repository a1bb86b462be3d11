// jemalloc and mimalloc give memory back on timers. So that those run as they would in the program,
// however fast the replay goes, the runner takes the place of clock_gettime and tells the recorded
// time.
#include "runner.h"

#include <dlfcn.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { SECOND = 1000000000 };

static int by_system_call(clockid_t clock, struct timespec *time) {
    return syscall(SYS_clock_gettime, clock, time);
}

// An allocator reads the clock as it starts, when dlsym could not be called.
static int (*real_clock)(clockid_t, struct timespec *) = by_system_call;

void find_clock(void) { real_clock = dlsym(RTLD_NEXT, "clock_gettime") ?: (void *)by_system_call; }

int64_t now(void) {
    struct timespec time;
    real_clock(CLOCK_MONOTONIC, &time);
    return time.tv_sec * (int64_t)SECOND + time.tv_nsec;
}

// What the clocks read at the first call, and the recorded time since. They are true until then.
static int64_t first_reading[CLOCK_BOOTTIME + 1];
static _Atomic int64_t elapsed = -1;

void set_clock(int64_t recorded) {
    for (clockid_t clock = 0; elapsed < 0 && clock <= CLOCK_BOOTTIME; clock++) {
        struct timespec time = {0};
        real_clock(clock, &time);
        first_reading[clock] = time.tv_sec * (int64_t)SECOND + time.tv_nsec;
    }
    for (int64_t seen = elapsed; seen < recorded;) // threads drift, and time must not go back
        atomic_compare_exchange_weak(&elapsed, &seen, recorded);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (elapsed < 0 || clock < 0 || clock > CLOCK_BOOTTIME)
        return real_clock(clock, time);
    int64_t reading = first_reading[clock] + elapsed;
    *time = (struct timespec){reading / SECOND, reading % SECOND};
    return 0;
}
