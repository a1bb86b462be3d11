// Prints the shim's verdict on filters that kill for the system calls above or below a bound, with
// the bound at and beside the highest and the lowest that the shim makes.
#include "../../capture/shim/filter.c"

#include <stdio.h>

static const char *judge(uint16_t comparison, uint32_t bound, bool kills_if) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | comparison | BPF_K, bound, !kills_if, kills_if),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {COUNT(filter), filter};
    return judge_filter(&program) == FILTER_ALLOWS ? "allows" : "kills";
}

int main(void) {
    uint32_t lowest = UINT32_MAX, highest = 0;
    for (size_t i = 0; i < COUNT(shim_calls); i++) {
        lowest = shim_calls[i] < lowest ? shim_calls[i] : lowest;
        highest = shim_calls[i] > highest ? shim_calls[i] : highest;
    }
    printf("> highest-1 %s\n", judge(BPF_JGT, highest - 1, true));
    printf("> highest %s\n", judge(BPF_JGT, highest, true));
    printf(">= highest %s\n", judge(BPF_JGE, highest, true));
    printf(">= highest+1 %s\n", judge(BPF_JGE, highest + 1, true));
    printf("<= lowest %s\n", judge(BPF_JGT, lowest, false));
    printf("< lowest %s\n", judge(BPF_JGE, lowest, false));
}
