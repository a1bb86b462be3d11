// A fast timer, without SA_RESTART, whose handler allocates. The two sizes stay in separate bins of
// glibc's thread cache, so only the shim is re-entered. Prints the number of markers.
#include "marker.h"

#include <errno.h>
#include <signal.h>
#include <sys/time.h>

static volatile long ticks;

static void on_tick(int number) { mark(number / number), ticks++; }

int main(void) {
    mark(1), free(keep(malloc(24)));
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_tick}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    while (ticks < 1000) {
        errno = EDOM;
        free(keep(malloc(24)));
        EXPECT(errno == EDOM);
    }
    signal(SIGALRM, SIG_IGN);
    printf("%ld\n", ticks + 1);
}
