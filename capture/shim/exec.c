// The calls that run another program. The recorder hears of each, so that if no shim reports from
// the new program it can say which one it missed, and why. A program that the shim would harm is
// run without it.
//
// A vfork child writes to its parent's ring, which is safe: that thread is suspended.
#include "exec.h"
#include "identity.h"
#include "launch.h"
#include "record.h"
#include "start.h"
#include "symbols.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef char *const *strings;

struct attempt {
    struct launch launch;
    struct pids pids; // of the process that is to run the program
    uint32_t latest;
};

static void prepare(struct attempt *attempt, int where, const char *name, strings environment) {
    start();
    inspect(&attempt->launch, where, name, environment);
    attempt->pids = (struct pids){0};
    attempt->latest = shim.control->processes;
}

// Declares `attempt`, and makes `envp` one that is safe to give the program.
#define PREPARE(where, name)                                                                       \
    struct attempt attempt;                                                                        \
    prepare(&attempt, where, name, envp);                                                          \
    if (attempt.launch.harmful)                                                                    \
    envp = copy_without_shim(envp, __builtin_alloca(copy_size(envp)))

// With no pid, the recorder cannot see whether the program arrives: it hears only of a certain
// miss.
static void note(enum record_kind kind, const struct attempt *attempt) {
    enum obstacle obstacle = attempt->launch.obstacle;
    if (!attempt->pids.own && (obstacle == NO_OBSTACLE || obstacle == OBSTACLE_ADDRESS_LIMIT))
        return;
    uint64_t fields[] = {attempt->pids.own, attempt->pids.namespace, attempt->latest, obstacle};
    const char *path = kind == RECORD_EXEC ? attempt->launch.path : "";
    record_text(kind, fields, COUNT(fields), path, text_length(path, sizeof attempt->launch.path));
}

static bool may_look_up(void) { return !shim.control->closed && !sandboxed(); }

static void note_own_exec(struct attempt *attempt) {
    if (may_look_up())
        attempt->pids = look_up_pids();
    note(RECORD_EXEC, attempt);
}

#define EXEC(where, name, call)                                                                    \
    PREPARE(where, name);                                                                          \
    note_own_exec(&attempt);                                                                       \
    int result = call;                                                                             \
    note(RECORD_EXEC_FAIL, &attempt);                                                              \
    return result

EXPORT int execve(const char *path, char *const argv[], char *const envp[]) {
    EXEC(AT_FDCWD, path, NEXT(execve)(path, argv, envp));
}

EXPORT int execvpe(const char *file, char *const argv[], char *const envp[]) {
    EXEC(ON_PATH, file, NEXT(execvpe)(file, argv, envp));
}

EXPORT int execv(const char *path, char *const argv[]) {
    strings envp = current_environment();
    EXEC(AT_FDCWD, path,
         attempt.launch.harmful ? NEXT(execve)(path, argv, envp) : NEXT(execv)(path, argv));
}

EXPORT int execvp(const char *file, char *const argv[]) {
    strings envp = current_environment();
    EXEC(ON_PATH, file,
         attempt.launch.harmful ? NEXT(execvpe)(file, argv, envp) : NEXT(execvp)(file, argv));
}

EXPORT int fexecve(int fd, char *const argv[], char *const envp[]) {
    EXEC(fd, "", NEXT(fexecve)(fd, argv, envp));
}

// A function that only newer releases of glibc have is exported under that release's version alone.
// A program that asks whether it exists, by a weak reference or by dlsym, then gets libc's answer.
#define EXPORT_AS(function, name_and_version) __asm__(".symver " #function ", " name_and_version)
#define NEXT_AS(function, name, version)                                                           \
    ((__typeof__(function) *)ONCE(find_next_version(name, version).address))

EXPORT_AS(versioned_execveat, "execveat@GLIBC_2.34");
EXPORT int versioned_execveat(int directory, const char *path, strings argv, strings envp,
                              int flags) {
    EXEC(directory, path,
         NEXT_AS(versioned_execveat, "execveat", "GLIBC_2.34")(directory, path, argv, envp, flags));
}

long raw_exec(long number, const long a[6]) {
    if (number == SYS_execve) {
        strings envp = (strings)a[2];
        EXEC(AT_FDCWD, (const char *)a[0], NEXT(syscall)(number, a[0], a[1], envp));
    }
    strings envp = (strings)a[3];
    EXEC(a[0], (const char *)a[1], NEXT(syscall)(number, a[0], a[1], a[2], envp, a[4]));
}

enum listed { LISTED, LISTED_ON_PATH, LISTED_WITH_ENVIRONMENT };

static int exec_list(enum listed how, const char *path, const char *first, va_list rest) {
    size_t count = 1;
    va_list counting;
    va_copy(counting, rest);
    for (const char *argument = first; argument; argument = va_arg(counting, char *))
        count++;
    va_end(counting);
    char **argv = __builtin_alloca(count * sizeof *argv);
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

// posix_spawn gives the child's pid, and pidfd_spawn a descriptor that stands for it.

static pid_t as_pid(int child) { return child; }

static pid_t from_pidfd(int child) {
    pid_t (*pidfd_getpid)(int) = ONCE(find_next("pidfd_getpid").address);
    return pidfd_getpid ? pidfd_getpid(child) : 0;
}

static void note_child(struct attempt *attempt, int child, pid_t (*to_pid)(int)) {
    pid_t pid = may_look_up() ? to_pid(child) : 0;
    if (pid > 0)
        attempt->pids = (struct pids){.own = pid, .namespace = look_up_pids().namespace};
    note(RECORD_EXEC, attempt);
}

#define SPAWN(function, name, version, where, to_pid)                                              \
    EXPORT int function(int *result, const char *path, const posix_spawn_file_actions_t *actions,  \
                        const posix_spawnattr_t *attributes, char *const argv[],                   \
                        char *const envp[]) {                                                      \
        PREPARE(where, path);                                                                      \
        int unwanted, *child = result ? result : &unwanted;                                        \
        int error =                                                                                \
            NEXT_AS(function, name, version)(child, path, actions, attributes, argv, envp);        \
        if (!error)                                                                                \
            note_child(&attempt, *child, to_pid);                                                  \
        return error;                                                                              \
    }

// `at` is "@@" for the default version, and "@" for any other.
#define SPAWN_VERSION(function, name, at, version, where, to_pid)                                  \
    EXPORT_AS(function, name at version);                                                          \
    SPAWN(function, name, version, where, to_pid)

#if defined(__x86_64__)
// The older pair runs a script that has no #! line, where the newer fails.
SPAWN_VERSION(versioned_old_spawn, "posix_spawn", "@", "GLIBC_2.2.5", AT_FDCWD, as_pid)
SPAWN_VERSION(versioned_old_spawnp, "posix_spawnp", "@", "GLIBC_2.2.5", ON_PATH, as_pid)
SPAWN_VERSION(versioned_spawn, "posix_spawn", "@@", "GLIBC_2.15", AT_FDCWD, as_pid)
SPAWN_VERSION(versioned_spawnp, "posix_spawnp", "@@", "GLIBC_2.15", ON_PATH, as_pid)
#else
SPAWN(posix_spawn, "posix_spawn", "GLIBC_2.17", AT_FDCWD, as_pid)
SPAWN(posix_spawnp, "posix_spawnp", "GLIBC_2.17", ON_PATH, as_pid)
#endif
SPAWN_VERSION(versioned_pidfd_spawn, "pidfd_spawn", "@", "GLIBC_2.39", AT_FDCWD, from_pidfd)
SPAWN_VERSION(versioned_pidfd_spawnp, "pidfd_spawnp", "@", "GLIBC_2.39", ON_PATH, from_pidfd)

// system and popen start a shell from inside libc, with the environment as it is. If the shim would
// harm that shell, it would harm any other program too, so the environment itself is changed.
__attribute__((noinline)) static void prepare_shell(void) {
    struct attempt attempt;
    prepare(&attempt, AT_FDCWD, "/bin/sh", current_environment());
    if (attempt.launch.harmful)
        remove_shim(current_environment());
    note(RECORD_EXEC, &attempt);
}

EXPORT int system(const char *command) {
    prepare_shell();
    return NEXT(system)(command);
}

EXPORT FILE *popen(const char *command, const char *mode) {
    prepare_shell();
    return NEXT(popen)(command, mode);
}
