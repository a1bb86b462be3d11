package atstart

/*
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>

uint64_t heaptape_ignored, heaptape_blocked, heaptape_closed;

__attribute__((constructor)) static void look_first(void) {
    sigset_t mask;
    sigprocmask(SIG_BLOCK, 0, &mask);
    for (int number = 1; number <= 64; number++) {
        struct sigaction action;
        if (sigaction(number, 0, &action) == 0 && action.sa_handler == SIG_IGN)
            heaptape_ignored |= 1ull << (number - 1);
        if (sigismember(&mask, number) == 1)
            heaptape_blocked |= 1ull << (number - 1);
    }
    for (int descriptor = 0; descriptor < 3; descriptor++)
        if (fcntl(descriptor, F_GETFD) < 0)
            heaptape_closed |= 1 << descriptor;
}
*/
import "C"

func init() {
	Inherited = State{Known: true, Ignored: uint64(C.heaptape_ignored), Blocked: uint64(C.heaptape_blocked)}
	for descriptor := range Inherited.Closed {
		Inherited.Closed[descriptor] = C.heaptape_closed>>descriptor&1 != 0
	}
}
