// service notify|forking: prints what a service manager's protocols depend on. If forking, it then
// leaves a daemon that is quiet for a while, and that execs the program named next.
#include "marker.h"

#include <errno.h>

int main(int argc, char **argv) {
    EXPECT(argc > 1);
    const char *expected = getenv("WATCHDOG_PID");
    int childless = wait(NULL) == -1 && errno == ECHILD;
    printf("own pid: %d, childless: %d\n", expected && atoi(expected) == getpid(), childless);
    fflush(stdout);
    mark(2);
    if (strcmp(argv[1], "forking") == 0 && fork() == 0) {
        setsid(), close(1), usleep(300000);
        execv(argv[2], argv + 2);
    }
    return 6;
}
