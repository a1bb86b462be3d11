// filtered probe|lenient|fatal [PROGRAM]: asks about seccomp, or installs a filter that kills for a
// call which the shim does not make, or does. Then it makes spaced markers, or runs the program.
#include "marker.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

int main(int argc, char **argv) {
    EXPECT(argc > 1);
    unsigned forbidden = strcmp(argv[1], "fatal") == 0 ? SYS_madvise : SYS_acct;
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, forbidden, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    if (strcmp(argv[1], "probe") == 0) { // as libseccomp does
        EXPECT(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1);
        EXPECT(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) == -1);
        EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, NULL) == -1);
    } else {
        EXPECT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
        EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, filter}) == 0);
    }
    if (argc > 2)
        execv(argv[2], argv + 2), _exit(98);
    for (int i = 0; i < 200; i++)
        mark(1), usleep(100);
}
