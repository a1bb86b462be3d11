// Allocates on stacks that cannot be walked to their end, or only with care. One marker in each
// case.
#include "marker.h"

#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

static jmp_buf back;

NOINLINE void one_marker(void) { mark(1), keep(NULL); }
NOINLINE void jump_out(void) { one_marker(), longjmp(back, 1); }
NOINLINE void recurse(int depth) { depth ? recurse(depth - 1) : one_marker(), keep(NULL); }

#if defined(__x86_64__)
// Each calls its first argument. The first has no unwind data, the second claims a frame pointer
// but has its second argument there, and the third claims a frame far larger than the stack.
void no_unwind_data(void (*)(void)), junk_frame_pointer(void (*)(void), long),
    wrong_frame_size(void (*)(void));
extern char no_unwind_data_end[];
__asm__(".text\n"
        "no_unwind_data: push %rbp; call *%rdi; pop %rbp; ret\n"
        "no_unwind_data_end:\n"
        "junk_frame_pointer: .cfi_startproc; push %rbp; mov %rsi, %rbp; .cfi_def_cfa rbp, 16\n"
        "call *%rdi; pop %rbp; ret; .cfi_endproc\n"
        "wrong_frame_size: .cfi_startproc; push %rbp; .cfi_def_cfa_offset 16000000\n"
        "call *%rdi; pop %rbp; ret; .cfi_endproc\n");

static void *misleading_frames(void *unused) {
    char *hole = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    long junk[] = {0, 8, -16, 0x7ffffffff000, 0x4141414141414140, (long)hole, (long)&hole + 1};
    for (int i = 0; i < 7; i++)
        junk_frame_pointer(one_marker, junk[i]);
    no_unwind_data(one_marker);
    wrong_frame_size(one_marker);
    mprotect(hole, 4096, PROT_READ | PROT_WRITE | PROT_EXEC);
    memcpy(hole, no_unwind_data, no_unwind_data_end - (char *)no_unwind_data);
    ((void (*)(void (*)(void)))hole)(one_marker); // as a JIT would
    return unused;
}
#else
static void *misleading_frames(void *unused) { return mark(10), unused; }
#endif

static void coroutine(void) { recurse(1000), misleading_frames(NULL); }

int main(void) {
    if (!setjmp(back))
        jump_out();
    recurse(20000);
    misleading_frames(NULL);
    run_threads(1, misleading_frames);

    enum { SIZE = 1 << 18 }; // with an unreadable page above it
    char *stack = mmap(NULL, SIZE + 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack, SIZE, PROT_READ | PROT_WRITE);
    static ucontext_t caller, callee;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = stack, .ss_size = SIZE};
    callee.uc_link = &caller;
    makecontext(&callee, coroutine, 0);
    swapcontext(&caller, &callee);
}
