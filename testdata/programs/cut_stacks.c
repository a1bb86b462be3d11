// Allocates from stacks that cannot be followed to their ends, each with a size of its own, and
// from some odd ones that can.
#include "marker.h"

#include <ucontext.h>

static size_t size;

NOINLINE void allocate(void) { free(keep(malloc(size))), keep(NULL); }
NOINLINE void recurse(int depth) { depth ? recurse(depth - 1) : allocate(), keep(NULL); }

#if defined(__x86_64__)
// Each calls its argument.
void no_unwind_data(void (*)(void)), frame_in_rbx(void (*)(void)), junk_frame(void (*)(void));
__asm__(".text\n"
        "no_unwind_data: push %rbp; call *%rdi; pop %rbp; ret\n"
        "frame_in_rbx: .cfi_startproc; push %rbx; mov %rsp, %rbx; .cfi_def_cfa rbx, 16\n"
        "call *%rdi; pop %rbx; ret; .cfi_endproc\n"
        "junk_frame: .cfi_startproc; push %rbp; mov $-4096, %rbp; .cfi_def_cfa rbp, 16\n"
        "call *%rdi; pop %rbp; ret; .cfi_endproc\n");
#endif

__attribute__((constructor)) static void before_main(void) { size = 1000, allocate(); }
static void *in_thread(void *unused) { return allocate(), unused; }

int main(void) {
    static char stack[1 << 16];
    static ucontext_t caller, callee;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    callee.uc_link = &caller;
    makecontext(&callee, allocate, 0);
    swapcontext(&caller, &callee);
    run_threads(1, in_thread);
    for (int i = 0; i < 3; i++) {
        size = 1000, recurse(200);
        size = 1001, recurse(400);
#if defined(__x86_64__)
        size = 1002, no_unwind_data(allocate);
        size = 1003, frame_in_rbx(allocate);
        size = 1004, junk_frame(allocate);
#endif
    }
}
