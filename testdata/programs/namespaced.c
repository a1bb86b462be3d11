// namespaced fork|clone|plain: a worker, in a new pid namespace unless plain, holds 50 MB with a
// thread that is named through /proc. It ends with status 3 when its standard input does.
#include "marker.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>

static _Alignas(16) char stack[1 << 18];

static void *hold(void *unused) {
    mark(1);
    EXPECT(write(open("/proc/thread-self/comm", O_WRONLY), "holder", 6) == 6);
    for (int i = 0; i < 500; i++)
        memset(keep(malloc(100000)), 1, 100000);
    while (getchar() != EOF)
        ;
    return unused;
}

static int work(void *own_proc) {
    if (own_proc) // before the shim has had a chance to look in the old one
        EXPECT(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
               mount("proc", "/proc", "proc", 0, NULL) == 0);
    run_threads(1, hold);
    _exit(3);
}

int main(int argc, char **argv) {
    EXPECT(argc == 2);
    if (strcmp(argv[1], "clone") == 0) {
        clone(work, stack + sizeof stack, CLONE_NEWPID | CLONE_NEWNS | SIGCHLD, argv);
    } else {
        EXPECT(strcmp(argv[1], "plain") == 0 || unshare(CLONE_NEWPID) == 0);
        if (fork() == 0)
            work(NULL);
    }
    EXPECT(wait(NULL) > 0);
}
