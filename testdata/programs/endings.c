// endings HOW: makes 5,000 markers and ends abruptly. With "busy", other threads are mid-call, and
// it prints how many of their markers had been returned.
#include "marker.h"

#include <signal.h>
#include <stdatomic.h>

static atomic_long returned;

static void *busy(void *which) {
    for (;;) {
        mark(1);
        if (++returned > 300000 && !which)
            printf("%ld\n", (long)returned), fflush(stdout), raise(SIGKILL);
    }
    return NULL;
}

int main(int argc, char **argv) {
    const char *how = argv[argc - 1];
    if (strcmp(how, "busy") == 0)
        run_threads(4, busy);
    mark(5000);
    if (strcmp(how, "abort") == 0)
        abort();
    if (strcmp(how, "kill") == 0)
        raise(SIGKILL);
    if (strcmp(how, "segfault") == 0)
        *(volatile int *)keep(NULL) = 1;
    _exit(7);
}
