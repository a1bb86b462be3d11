// many_lives clone|unreaped|exec COUNT: lives that end with no help from glibc, one at a time, each
// with one marker: children of a raw clone, waited for or not, or execs from a second thread.
#include "marker.h"

#include <sched.h>
#include <signal.h>

static _Alignas(16) char stack[1 << 16];
static char **arguments;

static int child(void *unused) {
    mark(1);
    _exit(unused ? 0 : 5);
}

static void *exec_again(void *unused) {
    char left[20];
    snprintf(left, sizeof left, "%d", atoi(arguments[2]) - 1);
    mark(1);
    execl(arguments[0], arguments[0], "exec", left, NULL);
    return unused;
}

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    arguments = argv;
    if (strcmp(argv[1], "exec") == 0) {
        run_threads(atoi(argv[2]) > 0, exec_again);
        return 0;
    }
    if (strcmp(argv[1], "unreaped") == 0)
        signal(SIGCHLD, SIG_IGN); // wait then returns when the child has ended, with no status
    for (int i = atoi(argv[2]); i > 0; i--) {
        EXPECT(clone(child, stack + sizeof stack, SIGCHLD, NULL) > 0);
        wait(NULL);
    }
}
