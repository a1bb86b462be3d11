// sandbox strict|filter: forbids itself system calls, then makes more markers than a ring holds.
#include "marker.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

NOINLINE void descend(int depth) {
    char page[4096];
    keep(page);
    depth ? descend(depth - 1) : mark(300000);
    keep(NULL);
}

int main(int argc, char **argv) {
    mark(1);
    struct sock_filter only_write_and_exit[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_write, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    EXPECT(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    if (strcmp(argv[argc - 1], "strict") == 0)
        EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0 ||
               (mark(300000), _exit(0), 0)); // not under a filter
    else
        EXPECT(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0,
                       &(struct sock_fprog){5, only_write_and_exit}) == 0);
    descend(20);
    syscall(SYS_exit, write(1, "alive\n", 6) != 6);
}
