// syscall and prctl. Allocators and sanitizers call these while they start, so all but the few
// requests that matter to the shim pass straight through, and do not start it.
#include "exec.h"
#include "reaping.h"
#include "ring.h"
#include "sandbox.h"
#include "symbols.h"

#include <linux/seccomp.h>
#include <stdarg.h>
#include <sys/prctl.h>
#include <unistd.h>

#define READ_ARGUMENTS(a, count, last)                                                             \
    va_list list;                                                                                  \
    va_start(list, last);                                                                          \
    for (int i = 0; i < count; i++)                                                                \
        (a)[i] = va_arg(list, long);                                                               \
    va_end(list)

// In these two, `a` holds the option and then its arguments.

static void before_prctl(const long a[5]) {
    if ((int)a[0] == PR_SET_SECCOMP)
        before_seccomp(a[1] == SECCOMP_MODE_STRICT);
    if ((int)a[0] == PR_SET_TSC && (int)a[1] == PR_TSC_SIGSEGV)
        give_up_the_counter();
}

static long after_prctl(const long a[5], long result) {
    if ((int)a[0] == PR_SET_SECCOMP)
        after_seccomp(a[1] == SECCOMP_MODE_STRICT, result >= 0, (const struct sock_fprog *)a[2]);
    if ((int)a[0] == PR_SET_NAME && result == 0)
        name_thread((const char *)a[1]);
    return result;
}

EXPORT int prctl(int option, ...) {
    long a[5] = {option};
    READ_ARGUMENTS(a + 1, 4, option);
    before_prctl(a);
    return after_prctl(a, NEXT(prctl)(option, a[1], a[2], a[3], a[4]));
}

INLINE long pass_on(long number, const long a[6]) {
    return NEXT(syscall)(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

static long raw_seccomp(const long a[6]) {
    unsigned operation = a[0];
    if (operation != SECCOMP_SET_MODE_STRICT && operation != SECCOMP_SET_MODE_FILTER)
        return pass_on(SYS_seccomp, a);
    bool strict = operation == SECCOMP_SET_MODE_STRICT;
    before_seccomp(strict);
    long result = pass_on(SYS_seccomp, a);
    after_seccomp(strict, result >= 0, (const struct sock_fprog *)a[2]);
    return result;
}

EXPORT long syscall(long number, ...) {
    long a[6], result;
    READ_ARGUMENTS(a, 6, number);
    switch (number) {
    case SYS_prctl:
        before_prctl(a);
        return after_prctl(a, pass_on(number, a));
    case SYS_seccomp:
        return raw_seccomp(a);
    case SYS_execve:
    case SYS_execveat:
        return ATTACHED ? pass_on(number, a) : raw_exec(number, a);
    case SYS_wait4:
        result = pass_on(number, a);
        if (result > 0 && a[1])
            note_reaped(result, *(const int *)a[1]);
        return result;
    case SYS_waitid:
        result = pass_on(number, a);
        if (result == 0)
            note_reaped_info((const siginfo_t *)a[2]);
        return result;
    }
    return pass_on(number, a);
}

// glibc names the calling thread by prctl, but from within, where we do not see it.
EXPORT int pthread_setname_np(pthread_t which, const char *name) {
    int error = NEXT(pthread_setname_np)(which, name);
    if (!error && which == NEXT(pthread_self)())
        name_thread(name);
    return error;
}
