#include "sandbox.h"
#include "start.h"
#include "unwind.h"

static _Atomic uint32_t counter_bans;
static _Atomic bool may_kill;

// The other clock is read in the vDSO, which may use the counter or fall back on a system call.
static void choose_clock(void) {
    uint32_t usual = shim.control->clock;
    shim.clock = counter_bans || (sandboxed() && usual != TICKS_TSC) ? TICKS_PUBLISHED : usual;
}

void give_up_the_counter(void) {
    start();
    counter_bans++;
    choose_clock();
}

void before_seccomp(bool strict) {
    start();
    if (shim.shared && !sandboxed())
        reserve_unwinders();
    counter_bans += strict; // strict mode forbids the counter too
    shim.filters++;
    choose_clock();
}

void after_seccomp(bool strict, bool succeeded, const struct sock_fprog *filter) {
    enum verdict verdict = FILTER_ALLOWS;
    if (succeeded)
        verdict = strict ? FILTER_MAY_KILL : judge_filter(filter);
    if (verdict == FILTER_MAY_KILL)
        may_kill = true;
    if (verdict == FILTER_ALLOWS) {
        counter_bans -= strict;
        shim.filters--;
        choose_clock();
    }
}

bool filter_may_kill(void) { return may_kill; }
