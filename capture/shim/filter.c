// Runs a filter on each of the shim's system calls, with their arguments unknown. Where a branch
// depends on what is unknown, both ways count.
#include "filter.h"

#include <linux/audit.h>
#include <linux/seccomp.h>

// docs/recording.md lists these too, and a test holds both lists to the source.
static const uint16_t shim_calls[] = {
    SYS_clock_gettime,  SYS_close,           SYS_faccessat,  SYS_fcntl,
    SYS_futex,          SYS_get_robust_list, SYS_getcwd,     SYS_getpid,
    SYS_getppid,        SYS_gettid,          SYS_madvise,    SYS_mmap,
    SYS_mprotect,       SYS_munmap,          SYS_newfstatat, SYS_openat,
    SYS_prctl,          SYS_prlimit64,       SYS_read,       SYS_readlinkat,
    SYS_rt_sigprocmask, SYS_set_robust_list,
};

#if defined(__x86_64__)
#define OUR_ARCHITECTURE AUDIT_ARCH_X86_64
#else
#define OUR_ARCHITECTURE AUDIT_ARCH_AARCH64
#endif

// What the filter's accumulator may hold on reaching an instruction. None: it is not reached.
enum { HOLDS_NUMBER = 1, HOLDS_ARCHITECTURE = 2, HOLDS_UNKNOWN = 4 };

static enum verdict judge_return(const struct sock_filter *instruction) {
    if (BPF_RVAL(instruction->code) != BPF_K)
        return FILTER_MAY_KILL;
    switch (instruction->k & SECCOMP_RET_ACTION_FULL) {
    case SECCOMP_RET_ALLOW:
    case SECCOMP_RET_LOG:
        return FILTER_ALLOWS;
    case SECCOMP_RET_ERRNO:
        return FILTER_MAY_REFUSE;
    }
    return FILTER_MAY_KILL;
}

static uint8_t after_instruction(const struct sock_filter *instruction, uint8_t holds) {
    if (instruction->code == (BPF_LD | BPF_W | BPF_ABS)) {
        if (instruction->k == offsetof(struct seccomp_data, nr))
            return HOLDS_NUMBER;
        if (instruction->k == offsetof(struct seccomp_data, arch))
            return HOLDS_ARCHITECTURE;
    }
    uint16_t class = BPF_CLASS(instruction->code);
    return class == BPF_ST || class == BPF_STX || class == BPF_LDX ? holds : HOLDS_UNKNOWN;
}

static uint8_t distance_jumped(const struct sock_filter *jump, uint32_t value) {
    switch (BPF_OP(jump->code)) {
    case BPF_JEQ:
        return value == jump->k ? jump->jt : jump->jf;
    case BPF_JGT:
        return value > jump->k ? jump->jt : jump->jf;
    case BPF_JGE:
        return value >= jump->k ? jump->jt : jump->jf;
    }
    return value & jump->k ? jump->jt : jump->jf; // BPF_JSET
}

// `next` is the state of the instruction after the jump.
static void follow_jump(const struct sock_filter *jump, uint8_t holds, uint32_t number,
                        uint8_t *next) {
    if (BPF_OP(jump->code) == BPF_JA) {
        next[jump->k] |= holds;
    } else if (holds & HOLDS_UNKNOWN || BPF_SRC(jump->code) == BPF_X) {
        next[jump->jt] |= holds;
        next[jump->jf] |= holds;
    } else {
        next[distance_jumped(jump, number)] |= holds & HOLDS_NUMBER;
        next[distance_jumped(jump, OUR_ARCHITECTURE)] |= holds & HOLDS_ARCHITECTURE;
    }
}

// A filter jumps only forwards, and never past its end, so one pass is enough.
static enum verdict judge_call(const struct sock_fprog *filter, uint32_t number) {
    uint8_t holds[filter->len];
    memset(holds, 0, sizeof holds);
    holds[0] = HOLDS_UNKNOWN;
    enum verdict worst = FILTER_ALLOWS;
    for (uint32_t i = 0; i < filter->len; i++) {
        const struct sock_filter *instruction = &filter->filter[i];
        if (!holds[i])
            continue;
        if (BPF_CLASS(instruction->code) == BPF_RET)
            worst = judge_return(instruction) > worst ? judge_return(instruction) : worst;
        else if (BPF_CLASS(instruction->code) == BPF_JMP)
            follow_jump(instruction, holds[i], number, &holds[i + 1]);
        else
            holds[i + 1] |= after_instruction(instruction, holds[i]);
    }
    return worst;
}

enum verdict judge_filter(const struct sock_fprog *filter) {
    enum verdict worst = FILTER_ALLOWS;
    for (size_t i = 0; i < COUNT(shim_calls); i++) {
        enum verdict verdict = judge_call(filter, shim_calls[i]);
        worst = verdict > worst ? verdict : worst;
    }
    return worst;
}
