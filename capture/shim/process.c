// Calls that are no allocations, but that the recorder or the shim must hear of. Each goes on to
// the real function with its arguments unchanged.
#include "shim.h"

#include <alloca.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <stdarg.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

// clang-format off
#define CALLS(X) \
    X(execve) X(execv) X(execvp) X(execvpe) X(fexecve) X(posix_spawn) X(posix_spawnp) \
    X(wait4) X(waitpid) X(waitid) X(prctl) X(syscall) X(pthread_setname_np)
// clang-format on

#define DECLARE(name) static __typeof__(name) *next_##name;
CALLS(DECLARE)
#define NEXT(name) (next_##name ? next_##name : (start(), next_##name))

void find_process_calls(void) {
#define FIND(name) next_##name = next_symbol(#name);
    CALLS(FIND)
}

// exec. If no shim reports from the new program, the recorder says which program it missed.
// A vfork child writes to its parent's ring, which is safe: that thread is suspended.

static void note_exec(enum record_kind kind, pid_t pid, const char *path) {
    if (shim.control->closed)
        return;
    if (!pid)
        pid = shim.sandboxed ? (long)shim.identity->pid : kernel(SYS_getpid, 0, 0, 0, 0, 0, 0);
    record_text(kind, &(uint64_t){pid}, 1, path, path ? strnlen(path, 4096) : 0);
}

#define EXEC(path, call)                                                                           \
    note_exec(RECORD_EXEC, 0, path);                                                               \
    int result = call;                                                                             \
    note_exec(RECORD_EXEC_FAIL, 0, NULL);                                                          \
    return result

typedef char *const strings[];

EXPORT int execve(const char *path, strings argv, strings envp) {
    EXEC(path, NEXT(execve)(path, argv, envp));
}
EXPORT int execv(const char *path, strings argv) { EXEC(path, NEXT(execv)(path, argv)); }
EXPORT int execvp(const char *file, strings argv) { EXEC(file, NEXT(execvp)(file, argv)); }
EXPORT int execvpe(const char *file, strings argv, strings envp) {
    EXEC(file, NEXT(execvpe)(file, argv, envp));
}
EXPORT int fexecve(int fd, strings argv, strings envp) {
    EXEC(argv[0], NEXT(fexecve)(fd, argv, envp));
}

enum listed { LISTED, LISTED_ON_PATH, LISTED_WITH_ENVIRONMENT };

static int exec_list(enum listed how, const char *path, const char *first, va_list rest) {
    size_t count = 1;
    va_list counting;
    va_copy(counting, rest);
    for (const char *argument = first; argument; argument = va_arg(counting, char *))
        count++;
    va_end(counting);
    char **argv = alloca(count * sizeof *argv);
    for (size_t i = 0; i < count; i++)
        argv[i] = i ? va_arg(rest, char *) : (char *)first;
    if (how == LISTED_WITH_ENVIRONMENT)
        return execve(path, argv, va_arg(rest, char **));
    return how == LISTED ? execv(path, argv) : execvp(path, argv);
}

#define EXEC_LIST(name, how)                                                                       \
    EXPORT int name(const char *path, const char *first, ...) {                                    \
        va_list rest;                                                                              \
        va_start(rest, first);                                                                     \
        int result = exec_list(how, path, first, rest);                                            \
        va_end(rest);                                                                              \
        return result;                                                                             \
    }
EXEC_LIST(execl, LISTED)
EXEC_LIST(execlp, LISTED_ON_PATH)
EXEC_LIST(execle, LISTED_WITH_ENVIRONMENT)

#define SPAWN(name)                                                                                \
    EXPORT int name(pid_t *pid, const char *path, const posix_spawn_file_actions_t *actions,       \
                    const posix_spawnattr_t *attributes, strings argv, strings envp) {             \
        pid_t own, *child = pid ? pid : &own;                                                      \
        int error = NEXT(name)(child, path, actions, attributes, argv, envp);                      \
        if (!error)                                                                                \
            note_exec(RECORD_EXEC, *child, path);                                                  \
        return error;                                                                              \
    }
SPAWN(posix_spawn)
SPAWN(posix_spawnp)

// wait. Only its parent learns how a process ended. These often run in a signal handler.

static void note_reaped(pid_t pid, int status) {
    if (pid > 0 && shim.shared && (WIFEXITED(status) || WIFSIGNALED(status)))
        shim.shared->reaped[shim.control->reaped_count++ % REAPED] =
            (uint64_t)pid << 32 | (uint32_t)status;
}

EXPORT pid_t wait4(pid_t which, int *status, int options, struct rusage *usage) {
    int own = 0, *result = status ? status : &own;
    pid_t pid = NEXT(wait4)(which, result, options, usage);
    if (pid > 0)
        note_reaped(pid, *result);
    return pid;
}

EXPORT pid_t waitpid(pid_t which, int *status, int options) {
    int own = 0, *result = status ? status : &own;
    pid_t pid = NEXT(waitpid)(which, result, options);
    if (pid > 0)
        note_reaped(pid, *result);
    return pid;
}

EXPORT pid_t wait3(int *status, int options, struct rusage *usage) {
    return wait4(-1, status, options, usage);
}
EXPORT pid_t wait(int *status) { return waitpid(-1, status, 0); }

EXPORT int waitid(idtype_t type, id_t id, siginfo_t *info, int options) {
    int result = NEXT(waitid)(type, id, info, options);
    if (result == 0 && info && info->si_code >= CLD_EXITED && info->si_code <= CLD_DUMPED)
        note_reaped(info->si_pid, info->si_status << (info->si_code == CLD_EXITED ? 8 : 0));
    return result;
}

// seccomp. From here on the shim makes no system call, so no filter can object to it.

static void enter_sandbox(bool strict) {
    start();
    if (!shim.shared)
        return;
    if (!shim.sandboxed)
        reserve_unwinders();
    // Strict mode also forbids reading the time-stamp counter, and clock_gettime may be a call.
    if (strict || shim.clock != TICKS_TSC)
        shim.clock = TICKS_PUBLISHED;
    shim.sandboxed = true;
}

static void before_prctl(long option, long argument) {
    if (option == PR_SET_SECCOMP)
        enter_sandbox(argument == SECCOMP_MODE_STRICT);
    if (option == PR_SET_TSC && argument == PR_TSC_SIGSEGV)
        start(), shim.clock = TICKS_PUBLISHED;
}

#define READ_ARGUMENTS(a, count, last)                                                             \
    long a[count];                                                                                 \
    va_list list;                                                                                  \
    va_start(list, last);                                                                          \
    for (int i = 0; i < count; i++)                                                                \
        a[i] = va_arg(list, long);                                                                 \
    va_end(list)

EXPORT int prctl(int option, ...) {
    READ_ARGUMENTS(a, 4, option);
    before_prctl(option, (int)a[0]);
    int result = NEXT(prctl)(option, a[0], a[1], a[2], a[3]);
    if (option == PR_SET_NAME && result == 0)
        name_thread((const char *)a[0]);
    return result;
}

EXPORT long syscall(long number, ...) {
    READ_ARGUMENTS(a, 6, number);
    if (unlikely(number == SYS_prctl))
        before_prctl((int)a[0], (int)a[1]);
    if (unlikely(number == SYS_seccomp) && (unsigned)a[0] <= SECCOMP_SET_MODE_FILTER)
        enter_sandbox((unsigned)a[0] == SECCOMP_SET_MODE_STRICT);
    return NEXT(syscall)(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

EXPORT int pthread_setname_np(pthread_t which, const char *name) {
    int error = NEXT(pthread_setname_np)(which, name);
    if (!error && pthread_equal(which, pthread_self()))
        name_thread(name);
    return error;
}
