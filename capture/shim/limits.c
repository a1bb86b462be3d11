// A program that limits its own address space must not find the shim's rings using it up.
#include "ring.h"
#include "symbols.h"

#include <sys/resource.h>

// Whose limit was set does not matter: the process's own is read back.
static int after_setting(int resource, int result) {
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    if (resource == RLIMIT_AS && result == 0 && !sandboxed() &&
        kernel(SYS_prlimit64, 0, RLIMIT_AS, 0, &limit) == 0)
        give_banks_back(limit.rlim_cur);
    return result;
}

EXPORT int setrlimit(__rlimit_resource_t resource, const struct rlimit *limit) {
    return after_setting(resource, NEXT(setrlimit)(resource, limit));
}

EXPORT int setrlimit64(__rlimit_resource_t resource, const struct rlimit64 *limit) {
    return after_setting(resource, NEXT(setrlimit64)(resource, limit));
}

EXPORT int prlimit(pid_t pid, enum __rlimit_resource resource, const struct rlimit *limit,
                   struct rlimit *old) {
    return after_setting(resource, NEXT(prlimit)(pid, resource, limit, old));
}

EXPORT int prlimit64(pid_t pid, enum __rlimit_resource resource, const struct rlimit64 *limit,
                     struct rlimit64 *old) {
    return after_setting(resource, NEXT(prlimit64)(pid, resource, limit, old));
}
