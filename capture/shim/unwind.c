// Walks a stack, doing as little as the previous walk allows.
//
//  1. Step outwards by cached rules until the registers equal those of a previous frame.
//  2. From there the previous walk was decided by the words it loaded, which it kept as `checks`.
//     If they all still hold their values, the rest of the stack is the same. These loads do not
//     depend on each other, so they cost about a cycle each, where a step costs ten or more.
//  3. Hash the new frames on to the hash of the kept ones. The 64-bit hash names the stack.
#include "unwind.h"
#include "modules.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <ucontext.h>

struct step {
    struct registers at;
    rule_t rule;
};

// Threads share this cache without a lock. An entry holds key ^ rule and the rule, so one that
// is torn between two writers matches no key.
enum { RULE_BITS = 13 };
static _Alignas(64) struct { _Atomic uint64_t check, bits; } rules[1 << RULE_BITS][4];

static bool probe(uintptr_t address);

// Code with no unwind data is taken to keep a frame pointer. But CPython's stub for each function
// may set none, and is known by what follows its call. Code is read only at an address that is
// surely a caller's, and so cannot be unmapped meanwhile.
static rule_t guess_rule(uintptr_t pc UNUSED, bool is_sure UNUSED) {
#if defined(__x86_64__)
    static const uint8_t stub[] = {0xff, 0xd1, 0x48, 0x83, 0xc4, 0x08, 0xc3}; // call, add $8, ret
    const uint8_t *code = (const uint8_t *)pc - 2;
    bool is_stub = is_sure && !sandboxed() && probe((uintptr_t)code);
    for (size_t i = 0; is_stub && i < sizeof stub; i++)
        is_stub = code[i] == stub[i];
    if (is_stub)
        return (rule_t){.kind = CFA_SP, .cfa_offset = 16, .pc_below = 1};
    return (rule_t){.kind = CFA_GUESS, .cfa_offset = 16, .fp_below = 2, .pc_below = 1};
#else
    return last_frame(CUT_WITHOUT_DATA); // a frame pointer does not give the stack pointer here
#endif
}

COLD static rule_t learn_rule(uintptr_t pc, uint64_t key, bool is_sure) {
    struct module module;
    bool has_file = find_module(pc - 1, &module);
    rule_t rule = has_file ? find_rule(module.eh_frame_hdr, pc) : last_frame(CUT_WITHOUT_DATA);
    // The loader's first function, under which constructors run, has no unwind data.
    if (rule.bits == last_frame(CUT_WITHOUT_DATA).bits)
        rule = within(shim.loader, pc) ? last_frame(NOT_CUT) : guess_rule(pc, is_sure);
    __typeof__(rules[0][0]) *set = rules[key >> (64 - RULE_BITS)];
    for (int way = 3; way >= 0; way--) {
        uint64_t check = way ? peek(set[way - 1].check) : key ^ rule.bits;
        uint64_t bits = way ? peek(set[way - 1].bits) : rule.bits;
        atomic_store_explicit(&set[way].check, check, memory_order_relaxed);
        atomic_store_explicit(&set[way].bits, bits, memory_order_relaxed);
    }
    return rule;
}

INLINE rule_t rule_at(uintptr_t pc, uint64_t salt, bool is_sure) {
    uint64_t key = (pc ^ salt) * GOLDEN;
    __typeof__(rules[0][0]) *set = rules[key >> (64 - RULE_BITS)];
    for (int way = 0; way < 4; way++) {
        uint64_t bits = peek(set[way].bits);
        if (likely((peek(set[way].check) ^ bits) == key))
            return (rule_t){.bits = bits};
    }
    return learn_rule(pc, key, is_sure);
}

// Unwind data can be wrong, and a frame pointer can be junk, so no load is made on trust.

enum { PAGE = 4096, USUAL_STACK = 8 << 20, LARGEST_STACK = 1 << 30 };

// The kernel reads the new mask before it looks at `how`, and a bad `how` changes nothing.
static bool probe_by_mask(uintptr_t address) {
    return address && kernel(SYS_rt_sigprocmask, -1, address, 0, 8) == -EINVAL;
}

// An emulator may look at `how` first. It is asked to read a path instead, which is slower.
static bool probe(uintptr_t address) {
    enum { UNKNOWN, BY_MASK, BY_PATH };
    static _Atomic int way;
    if (peek(way) == UNKNOWN)
        way = probe_by_mask(8) ? BY_PATH : BY_MASK;
    if (peek(way) == BY_MASK)
        return probe_by_mask(address);
    return kernel(SYS_faccessat, -1, address, 0) != -EFAULT;
}

INLINE bool maybe_on_stack(const struct stack_bounds *stack, uintptr_t address) {
    return address < stack->low && address >= stack->floor;
}

// The thread's own stack is probed once, page by page down to where it is in use. Under seccomp,
// an address within the usual size of the top is taken to be on it.
COLD static void extend_stack(struct stack_bounds *stack, uintptr_t sp) {
    if (sandboxed() && stack->top - sp < USUAL_STACK)
        stack->low = sp & -PAGE;
    while (!sandboxed() && maybe_on_stack(stack, sp)) {
        if (probe(stack->low - PAGE))
            stack->low -= PAGE;
        else
            stack->floor = stack->low;
    }
}

// On any other stack (a coroutine's, or a signal stack) each walk probes each page that it enters.
COLD static bool find_readable(uintptr_t address, uintptr_t *page) {
    if (sandboxed() || !probe(address))
        return false;
    *page = address & -PAGE;
    return true;
}

// *page is the last page off the thread's own stack that was found readable.
INLINE bool load(const struct stack_bounds *stack, uintptr_t *page, uintptr_t address,
                 uintptr_t *value) {
    if (unlikely(address % 8))
        return false;
    if (unlikely(address - stack->low >= stack->top - stack->low) && (address & -PAGE) != *page &&
        !find_readable(address, page))
        return false;
    *value = *(const uintptr_t *)address;
    return true;
}

// Where a frame keeps its caller's registers; zero for one that is not in memory.
struct places {
    uintptr_t pc, sp, fp;
};

INLINE struct places places_of(const struct step *step, uintptr_t cfa) {
    rule_t rule = step->rule;
    struct places places = {cfa - 8 * (uintptr_t)rule.pc_below, 0, 0};
    if (rule.fp_below && rule.fp_below != FP_LOST)
        places.fp = cfa - 8 * (uintptr_t)rule.fp_below;
    if (unlikely(rule.kind == CFA_AT_FP)) {
        places.sp = step->at.fp - rule.cfa_offset;
        places.fp = step->at.fp;
    }
#if defined(__x86_64__)
    if (unlikely(rule.kind == CFA_CONTEXT)) {
        uintptr_t saved = step->at.sp + offsetof(ucontext_t, uc_mcontext.gregs);
        places = (struct places){saved + 8 * REG_RIP, saved + 8 * REG_RSP, saved + 8 * REG_RBP};
    }
#endif
    return places;
}

// Moves `at` to the step's caller. If that fails with at->pc zero, the stack has ended there.
INLINE bool step_out(const struct stack_bounds *stack, uintptr_t *page, const struct step *step,
                     struct registers *at) {
    rule_t rule = step->rule;
    at->sp = (rule.kind == CFA_SP ? at->sp : at->fp) + rule.cfa_offset;
    if (unlikely(rule.kind > CFA_FP)) {
        uintptr_t place = places_of(step, 0).sp;
        if (!place || !load(stack, page, place, &at->sp))
            return false;
    }
    if (unlikely(at->sp <= step->at.sp) && rule.kind != CFA_CONTEXT)
        return false;
    struct places places = places_of(step, at->sp);
    if (unlikely(rule.fp_below == FP_LOST))
        at->fp = 0;
    if (!load(stack, page, places.pc, &at->pc) ||
        (places.fp && !load(stack, page, places.fp, &at->fp)) || !at->pc)
        return false;
    // An interrupted instruction is made to look like a return address, which is one past its call.
    at->pc = plain_address(at->pc) + (rule.kind == CFA_CONTEXT);
    return true;
}

// A frame pointer is believed if it is further up the thread's own stack, and leads to code that
// has unwind data or to another like it.
INLINE bool is_frame(const struct stack_bounds *stack, uintptr_t sp, uintptr_t fp) {
    return fp % 8 == 0 && fp >= sp && fp >= stack->low && fp < stack->top - 16;
}

static bool is_good_guess(const struct stack_bounds *stack, const struct registers *at,
                          uint64_t salt) {
    if (!is_frame(stack, at->sp, at->fp))
        return false;
    const uintptr_t *frame = (const uintptr_t *)at->fp;
    if (frame[1] < PAGE || within((struct range){stack->low, stack->top - stack->low}, frame[1]))
        return false;
    return is_frame(stack, at->fp + 16, frame[0]) ||
           rule_at(frame[1], salt, false).kind != CFA_GUESS;
}

INLINE struct check *keep_check(struct check *next, uintptr_t address) {
    *next = (struct check){(const uintptr_t *)address, *(const uintptr_t *)address};
    return next + 1;
}

// Puts the new steps, from the outermost, on top of the kept frames.
INLINE uint64_t commit(struct unwinder *u, uint32_t kept, uint32_t count, uint64_t seed) {
    struct frame *frame = u->frames + kept;
    struct check *checks = u->checks, *next = checks + (kept ? frame[-1].checks : 0);
    uint64_t hash = kept ? frame[-1].hash : seed;
    bool needs_fp = kept && frame[-1].needs_fp;
    for (const struct step *step = u->steps + count; step-- != u->steps; frame++) {
        if (likely(frame != u->frames)) {
            struct places places = places_of(step, frame[-1].at.sp);
            next = keep_check(next, places.pc);
            if (places.fp && needs_fp)
                next = keep_check(next, places.fp);
            if (unlikely(places.sp))
                next = keep_check(next, places.sp);
            needs_fp = step->rule.kind != CFA_SP || (needs_fp && !places.fp);
        }
        hash = mix(hash, step->at.pc);
        *frame = (struct frame){step->at, hash, next - checks, needs_fp};
    }
    u->depth = kept + count;
    return hash;
}

// Says why a walk went no further than a step.
INLINE enum cut why_it_ended(const struct step *step, const struct registers *next, bool too_deep) {
    if (step->rule.kind == CFA_NONE)
        return step->rule.cfa_offset;
    if (too_deep)
        return CUT_AT_DEPTH;
    if (step->rule.kind == CFA_GUESS)
        return CUT_WITHOUT_DATA;
    if (!next->pc)
        return NOT_CUT;
    return step->rule.kind == CFA_CONTEXT ? CUT_BY_RULE : CUT_UNREADABLE;
}

INLINE uint64_t rule_salt(void) { return peek(shim.generation) << 48; }

uint64_t unwind(struct unwinder *u, const struct registers *caller, uint64_t seed) {
    const uint64_t salt = rule_salt();
    const struct frame *frames = u->frames;
    uint32_t candidates = u->reusable ? u->depth : 0, count = 0;
    struct registers at = *caller;
    uintptr_t page = (at.sp - 8) & -PAGE; // our own frame is here
    if (unlikely(maybe_on_stack(&u->stack, at.sp)))
        extend_stack(&u->stack, at.sp);
    for (bool is_sure = true;;) {
        while (candidates && frames[candidates - 1].at.sp < at.sp)
            candidates--;
        const struct frame *old = &frames[candidates ? candidates - 1 : 0];
        if (candidates && old->at.sp == at.sp && old->at.pc == at.pc &&
            (!old->needs_fp || old->at.fp == at.fp)) {
            // From the inside out, so that each load is one that stepping would make.
            const struct check *check = u->checks + old->checks;
            while (check != u->checks && *check[-1].address == check[-1].value)
                check--;
            if (check == u->checks && candidates + count <= shim.max_depth)
                return commit(u, candidates, count, seed);
            while (candidates && frames[candidates - 1].checks >= check - u->checks)
                candidates--;
        }
        struct step *step = &u->steps[count++];
        *step = (struct step){at, rule_at(at.pc, salt, is_sure)};
        bool is_guess = step->rule.kind == CFA_GUESS;
        is_sure &= !is_guess;
        if (step->rule.kind == CFA_NONE || count == shim.max_depth ||
            (unlikely(is_guess) && !is_good_guess(&u->stack, &at, salt)) ||
            !step_out(&u->stack, &page, step, &at)) {
            u->reusable = step->rule.kind == CFA_NONE; // no check says why any other walk ended
            u->cut = why_it_ended(step, &at, count == shim.max_depth);
            return commit(u, 0, count, seed + u->cut * GOLDEN);
        }
    }
}

// It does if its frames lead through the allocator's library to the shim. They need not: a large
// library may hold both an allocator and code that uses it.
bool serves_another_call(const struct registers *caller) {
    enum { DEEPEST_ALLOCATOR = 8 };
    const struct stack_bounds unknown = {0};
    struct registers at = *caller;
    uintptr_t page = (at.sp - 8) & -PAGE;
    for (int depth = 0; within(shim.allocator, at.pc); depth++) {
        struct step step = {at, rule_at(at.pc, rule_salt(), false)};
        if (depth == DEEPEST_ALLOCATOR || step.rule.bits == last_frame(NOT_CUT).bits)
            return false;
        if (step.rule.kind == CFA_NONE || step.rule.kind == CFA_GUESS ||
            !step_out(&unknown, &page, &step, &at))
            return true; // the likelier answer
    }
    return within(shim.self, at.pc);
}

// A thread's unwinder is mapped when its slot is first used, and serves that slot's later threads.

enum { RESERVED_PER_BANK = 4 };
static struct unwinder *unwinders[SLOTS];
static char *reserve;
static uint32_t reserve_count;
static _Atomic uint32_t reserve_used;
static uintptr_t main_stack_size = USUAL_STACK;

// Unwinders hold old values of registers. This and a size tell a scan for lost blocks to skip them.
#define OWN_MARK 0x6570617470616568

static size_t unwinder_size(void) {
    size_t per_frame = sizeof(struct frame) + sizeof(struct step) + 3 * sizeof(struct check);
    size_t depth = ATTACHED ? MAX_DEPTH : shim.max_depth; // a later recording may want more
    return (sizeof(struct unwinder) + depth * per_frame + 63) & -64;
}

static void *map_unwinders(size_t count) {
    enum { HEADER = 64 };
    size_t size = HEADER + count * unwinder_size();
    long address = kernel(SYS_mmap, 0, size, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);
    if (address < 0)
        return NULL;
    uint64_t *header = (uint64_t *)address;
    header[0] = OWN_MARK ^ address;
    header[1] = size;
    return (char *)header + HEADER;
}

// Sets memory aside for threads that start when system calls are forbidden.
void reserve_unwinders(void) {
    if (reserve)
        return;
    reserve_count = RESERVED_PER_BANK * shim.banks;
    reserve = map_unwinders(reserve_count);
}

// glibc puts a thread's descriptor at the top of its stack. The main thread's is elsewhere, and
// the kernel keeps the space below that stack clear, up to its limit.
static struct stack_bounds find_stack(void) {
    struct rlimit limit = {0};
    if (!sandboxed() && kernel(SYS_prlimit64, 0, RLIMIT_STACK, 0, &limit) == 0)
        main_stack_size = limit.rlim_cur < LARGEST_STACK ? limit.rlim_cur : LARGEST_STACK;
    uintptr_t here = (uintptr_t)__builtin_frame_address(0);
    bool is_main = main_stack_top() - here < main_stack_size;
    uintptr_t top = is_main ? main_stack_top() : thread_pointer() & -8;
    uintptr_t size = is_main ? main_stack_size : LARGEST_STACK;
    return (struct stack_bounds){
        .low = (is_main ? here : top) & -PAGE, .top = top, .floor = top > size ? top - size : PAGE};
}

struct unwinder *unwinder_for_slot(uint32_t slot) {
    struct unwinder *u = unwinders[slot];
    if (!u && !sandboxed())
        u = map_unwinders(1);
    if (!u && reserve) {
        uint32_t index = reserve_used++;
        if (index < reserve_count)
            u = (struct unwinder *)(reserve + index * unwinder_size());
    }
    if (!u)
        return NULL;
    u->frames = (struct frame *)(u + 1);
    u->steps = (struct step *)(u->frames + shim.max_depth);
    u->checks = (struct check *)(u->steps + shim.max_depth);
    u->stack = find_stack();
    return unwinders[slot] = u;
}
