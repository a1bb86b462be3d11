// Prints its pid, and then each signal that it gets, with any value. It obeys lines of input:
// "stop", "close" (its output, and descriptor 3), and "work", which starts a child that allocates
// for a while.
#include "marker.h"

#include <poll.h>
#include <signal.h>
#include <sys/signalfd.h>

static void obey(const char *line) {
    if (strcmp(line, "stop\n") == 0) {
        kill(getpid(), SIGSTOP);
    } else if (strcmp(line, "close\n") == 0) {
        close(1), close(3);
    } else if (strcmp(line, "work\n") == 0 && fork() == 0) {
        usleep(200000), mark(500000), puts("worked"), _exit(0);
    }
}

int main(void) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    struct pollfd inputs[] = {{signalfd(-1, &all, 0), POLLIN, 0}, {0, POLLIN, 0}};
    setvbuf(stdout, NULL, _IOLBF, 0);
    setvbuf(stdin, NULL, _IONBF, 0);
    printf("%d\n", getpid());
    for (char line[100]; poll(inputs, 2, -1) > 0;) {
        struct signalfd_siginfo info;
        if (inputs[0].revents && read(inputs[0].fd, &info, sizeof info) > 0)
            printf("%u %d\n", info.ssi_signo, info.ssi_code == SI_QUEUE ? info.ssi_int : 0);
        else if (fgets(line, sizeof line, stdin))
            obey(line);
        else
            break;
    }
}
