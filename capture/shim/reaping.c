// Only its parent learns how a process ended. These often run in a signal handler.
#include "reaping.h"
#include "record.h"
#include "ring.h"
#include "symbols.h"

#include <stdlib.h>
#include <unistd.h>

// The stack pointer that it gives is below the caller's saved registers.
__attribute__((noinline)) static void await_last_look(void) {
    uint64_t fields[] = {(uintptr_t)__builtin_frame_address(0), thread_pointer(),
                         (uintptr_t)NEXT(exit)};
    record_text(RECORD_EXITING, fields, COUNT(fields), NULL, 0);
    await_answer();
}

INLINE bool can_wait(void) {
    return window() && !shim.sample_interval && !sandboxed() && shim.identity->seed &&
           !thread.level;
}

// A program that grows until it exits is at its largest now, so the recorder gets a last look. One
// that has run only briefly is worth the wait only for a scan. The shim's destructor is the last to
// run.
__attribute__((destructor)) static void before_exit(void) {
    enum { BRIEF = 30 * 1000 * 1000 }; // ticks, which are nanoseconds or somewhat less
    if (can_wait() && (shim.finding_leaks || ticks() - shim.identity->started > BRIEF))
        await_last_look();
}

// A vfork child ends this way too, and has its parent's heap.
EXPORT void _exit(int status) {
    __builtin_unwind_init();
    if (shim.finding_leaks && can_wait() && look_up_pids().own == shim.identity->pids.own)
        await_last_look();
    NEXT(_exit)(status);
    __builtin_unreachable();
}

EXPORT void _Exit(int status) { _exit(status); }

void note_reaped(pid_t pid, int status) {
    if (pid <= 0 || !(WIFEXITED(status) || WIFSIGNALED(status)))
        return;
    uint64_t fields[] = {pid, shim.control->processes, (uint32_t)status};
    record_text(RECORD_REAPED, fields, COUNT(fields), NULL, 0);
}

void note_reaped_info(const siginfo_t *info) {
    if (info && info->si_code >= CLD_EXITED && info->si_code <= CLD_DUMPED)
        note_reaped(info->si_pid, info->si_status << (info->si_code == CLD_EXITED ? 8 : 0));
}

EXPORT pid_t wait4(pid_t which, int *status, int options, struct rusage *usage) {
    int unwanted = 0, *result = status ? status : &unwanted;
    pid_t pid = NEXT(wait4)(which, result, options, usage);
    if (pid > 0)
        note_reaped(pid, *result);
    return pid;
}

EXPORT pid_t waitpid(pid_t which, int *status, int options) {
    int unwanted = 0, *result = status ? status : &unwanted;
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
    if (result == 0)
        note_reaped_info(info);
    return result;
}
