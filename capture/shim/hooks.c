#include "hooks.h"
#include "record.h"
#include "ring.h"

struct hook heaptape_hooks[HOOKS];

// A call that is in progress. Whatever the allocator calls meanwhile is part of it.
struct call {
    enum record_kind kind;
    void *old;
    size_t size, align;
    struct resizing resizing;
};

INLINE void begin_call(struct call *call, const struct registers *caller,
                       const uintptr_t *returns) {
    if (call->kind == RECORD_FREE && call->old)
        record_free(call->old, caller);
    else if (call->kind == RECORD_REALLOC && call->old)
        call->resizing = record_resizing(call->old, caller);
    thread.outer = (struct outer_call){returns, *returns, call->old ? 0 : call->size};
}

INLINE void end_call(const struct call *call, void *block, const struct registers *caller) {
    thread.outer.returns = NULL;
    if (call->kind == RECORD_REALLOC && call->old)
        record_resized(call->resizing, block, call->size, caller);
    else if (call->kind != RECORD_FREE && window())
        record_alloc(call->kind, block, call->size, call->kind == RECORD_MEMALIGN ? call->align : 0,
                     caller);
}

void *heaptape_wrap(unsigned kind, void *(*real)(void *), void *context, void *old, size_t size,
                    size_t align) {
    const struct registers *caller = CALLER;
    if (!window() || kind - RECORD_MALLOC > RECORD_FREE - RECORD_MALLOC || is_inside_hook(caller))
        return real(context);
    struct call call = {kind, old, size, align, {0}};
    begin_call(&call, caller, (const uintptr_t *)__builtin_frame_address(0) + 1);
    thread.outer.size = 0;
    void *block = real(context);
    end_call(&call, block, caller);
    return block;
}

#if defined(__x86_64__)

// What hook_entry leaves on the stack. Argument 0 is zero, for the parts that a function lacks.
struct entry {
    uintptr_t arguments[7];
    uintptr_t fp;
    const struct hook *hook;
    uintptr_t returns;
};

// With pass_on, hook_entry jumps to the real function, as if it had never been called.
struct outcome {
    uintptr_t result, pass_on;
};

INLINE struct call describe(const struct hook *hook, const uintptr_t *arguments) {
    static const uint8_t kinds[] = {RECORD_MALLOC,  RECORD_CALLOC, RECORD_REALLOC, RECORD_FREE,
                                    RECORD_REALLOC, RECORD_MALLOC, RECORD_MEMALIGN};
    struct call call = {kinds[hook->kind],
                        (void *)arguments[hook->block],
                        arguments[hook->size],
                        arguments[hook->align],
                        {0}};
    if (hook->count)
        call.size = saturated_product(arguments[hook->count], call.size);
    if (hook->flags) {
        enum { LOG_ALIGN = 63, ZEROS = 64 };
        uintptr_t flags = arguments[hook->flags];
        call.align = flags & LOG_ALIGN ? 1ul << (flags & LOG_ALIGN) : 0;
        if (flags & ZEROS && call.kind == RECORD_MALLOC)
            call.kind = RECORD_CALLOC;
    }
    if (call.align && call.kind < RECORD_MEMALIGN &&
        (call.kind == RECORD_MALLOC || call.align > 16))
        call.kind = RECORD_MEMALIGN;
    call.align = honoured(call.align);
    return call;
}

typedef uintptr_t real_t(uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t, uintptr_t);

INLINE struct outcome serve(const struct entry *entry, const struct hook *hook, real_t *real,
                            const struct registers *caller) {
    const uintptr_t *a = entry->arguments;
    struct call call = describe(hook, a);
    begin_call(&call, caller, &entry->returns);
    uintptr_t result = real(a[1], a[2], a[3], a[4], a[5], a[6]);
    void *block = (void *)result;
    if (hook->kind == HOOK_OUT)
        block = (int)result ? NULL : *(void **)a[1];
    if (hook->kind == HOOK_ALLOC || hook->kind == HOOK_OUT)
        scrubbed(block, 0, call.size);
    if (hook->kind == HOOK_DUPLICATE && block)
        call.size = text_length(block, SIZE_MAX) + 1;
    if (hook->kind == HOOK_RESIZE) {
        block = call.old;
        call.size = result < call.size + a[3] ? result : call.size + a[3];
    }
    end_call(&call, block, caller);
    return (struct outcome){result, !result && hook->without_throwing};
}

// An allocator hands a request on whole. Any less is for something else, such as the exception that
// operator new is about to throw, or what a new_handler frees.
COLD static struct outcome serve_inner(const struct entry *entry, const struct registers *caller) {
    struct outer_call outer = thread.outer;
    const struct hook *hook = entry->hook;
    if (ATTACHED || describe(hook, entry->arguments).size >= outer.size)
        return (struct outcome){0, true};
    struct outcome outcome = serve(entry, hook, hook->real, caller);
    thread.outer = outer;
    return outcome;
}

// The commonest two get code of their own, in which the compiler has folded their descriptions.
__attribute__((used)) static struct outcome serve_hook(const struct entry *entry) {
    static const struct hook plain_alloc = {.kind = HOOK_ALLOC, .size = 1};
    static const struct hook plain_free = {.kind = HOOK_FREE, .block = 1};
    const struct hook *hook = entry->hook;
    const struct registers caller = {entry->returns, (uintptr_t)(entry + 1), entry->fp};
    if (unlikely(is_inside_hook(&caller)))
        return serve_inner(entry, &caller);
    if (hook->kind == HOOK_FREE)
        return serve(entry, &plain_free, hook->real, &caller);
    if (hook->kind == HOOK_ALLOC && hook->size == 1 && !(hook->count | hook->align | hook->flags) &&
        !hook->without_throwing)
        return serve(entry, &plain_alloc, hook->real, &caller);
    return serve(entry, hook, hook->without_throwing ?: hook->real, &caller);
}

_Static_assert(sizeof(struct hook) == 24 && sizeof(struct entry) == 80 && HOOKS == 512 &&
                   offsetof(struct state, control) == 0 && offsetof(struct control, window) == 0,
               "the assembly below knows these");

// Each stub puts its hook in r11, which no call keeps or passes anything in.
__asm__(".pushsection .text\n"
        ".balign 16\n"
        ".globl heaptape_stubs; .hidden heaptape_stubs; .type heaptape_stubs, @function\n"
        "heaptape_stubs:\n"
        ".cfi_startproc\n"
        ".set offset, 0\n"
        ".rept 512\n"
        "    endbr64\n"
        "    lea heaptape_hooks + offset(%rip), %r11\n"
        "    jmp hook_entry\n"
        "    .balign 16\n"
        "    .set offset, offset + 24\n"
        ".endr\n"
        "hook_entry:\n"
        "    mov shim(%rip), %rax\n"
        "    cmpl $0, (%rax)\n"
        "    je 1f\n"
        "    .irp register, r11, rbp, r9, r8, rcx, rdx, rsi, rdi\n"
        "        push %\\register; .cfi_adjust_cfa_offset 8\n"
        "    .endr\n"
        "    push $0; .cfi_adjust_cfa_offset 8\n"
        "    mov %rsp, %rdi\n"
        "    call serve_hook\n"
        "    test %rdx, %rdx\n"
        "    jnz 2f\n"
        "    .cfi_remember_state\n"
        "    add $72, %rsp; .cfi_adjust_cfa_offset -72\n"
        "    ret\n"
        "2:  .cfi_restore_state\n"
        "    .irp register, rax, rdi, rsi, rdx, rcx, r8, r9, rbp, r11\n"
        "        pop %\\register; .cfi_adjust_cfa_offset -8\n"
        "    .endr\n"
        "1:  jmp *(%r11)\n"
        ".cfi_endproc\n"
        ".size heaptape_stubs, . - heaptape_stubs\n"
        ".popsection");

#endif
