// Forks while other threads allocate. Each child frees an inherited block; the last runs no
// handlers.
#include "marker.h"

#include <signal.h>
#include <sys/syscall.h>

static void *work(void *which) {
    if (which) {
        mark(100000);
        return NULL;
    }
    for (int i = 0; i < 20; i++) {
        void *inherited = keep(malloc(123));
        pid_t child = fork();
        if (child == 0)
            free(inherited), mark(10), _exit(0);
        expect_success(child);
        free(inherited);
    }
    return NULL;
}

int main(int argc, char **argv) {
    run_threads(3, work);
    if (argc > 1 && strcmp(argv[1], "raw") == 0) {
        pid_t child = syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
        mark(50000);
        child ? expect_success(child) : _exit(0);
    }
}
