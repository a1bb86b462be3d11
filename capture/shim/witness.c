// The witness: a small process that stays beside heaptape in its process group, for two things that
// heaptape cannot see for itself. capture/internal/launch/witness.go runs it, and says what for.
//
// It is the shim's file run as a program, with no loader, so it may use no pointer that needs
// relocating. It starts with every signal blocked, and answers each request on its standard input.
#include "protocol.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>

enum { REQUESTS = 0, ANSWERS = 1, SHARED_MEMORY = 3 }; // descriptors

struct request {
    enum { TAKE_SIGNAL, WAKE_PARENT } what;
    int32_t argument; // the signal, or the pid of the program that has stopped
};

// Returns who sent a pending signal, or -1 if it is not pending. The kernel counts as 0.
static int32_t take_signal(int number) {
    uint64_t set = 1ull << (number - 1);
    struct timespec no_wait = {0};
    siginfo_t info = {0};
    return kernel(SYS_rt_sigtimedwait, &set, &info, &no_wait, sizeof set) > 0 ? info.si_pid : -1;
}

static bool is_stopped(int pid) {
    char path[40] = "/proc/";
    memcpy(write_number(path + 6, pid), "/stat", 6);
    long file = kernel(SYS_openat, AT_FDCWD, path, O_RDONLY);
    char text[128] = {0}; // "PID (NAME) STATE ...", where the name may hold anything
    long at = kernel(SYS_read, file, text, sizeof text - 3);
    kernel(SYS_close, file);
    while (at > 0 && text[at] != ')')
        at--;
    return at > 0 && text[at + 2] == 'T';
}

static uint32_t waits(void) {
    uint32_t count = 0;
    kernel(SYS_pread64, SHARED_MEMORY, &count, sizeof count, offsetof(struct control, waits));
    return count;
}

// Continues heaptape whenever there is work for it, until its next request shows that it runs.
static void wake_parent(long parent, int program) {
    struct pollfd requests = {.fd = REQUESTS, .events = POLLIN};
    for (uint32_t before = waits();;) {
        struct timespec nap = {0, 20 * 1000 * 1000};
        if (kernel(SYS_ppoll, &requests, 1, &nap) > 0)
            return;
        if (!is_stopped(program) || waits() != before)
            kernel(SYS_kill, parent, SIGCONT);
    }
}

// They are the program's, and whoever reads its pipes must see their end when it closes them.
static void close_the_rest(void) {
    enum { CLOSE_RANGE = 436 }; // since Linux 5.9; older headers lack it
    if (kernel(CLOSE_RANGE, SHARED_MEMORY + 1, ~0u) != 0)
        for (int descriptor = SHARED_MEMORY + 1; descriptor < 1024; descriptor++)
            kernel(SYS_close, descriptor);
}

#if defined(__x86_64__)
__attribute__((force_align_arg_pointer)) // the kernel calls with no return address on the stack
#endif
__attribute__((visibility("hidden"))) void
witness_main(void) {
    kernel(SYS_prctl, PR_SET_NAME, "signal-witness"); // so that `pkill heaptape` passes it by
    close_the_rest();
    long parent = kernel(SYS_getppid);
    struct request request = {0};
    while (kernel(SYS_read, REQUESTS, &request, sizeof request) == sizeof request) {
        if (request.what == WAKE_PARENT) {
            wake_parent(parent, request.argument);
        } else {
            int32_t sender = take_signal(request.argument);
            kernel(SYS_write, ANSWERS, &sender, sizeof sender);
        }
    }
    kernel(SYS_exit_group, 0);
}
