// The heaptape shim: a preloaded library that reports each heap call to the recorder.
//
//   calls.c, operators.c   the entry points: make the real call, and record around it
//   record.c               one event: its stack, then its words in the thread's ring
//   unwind.c, cfi.c        stacks, from .eh_frame
//   recall.h               recent stacks, which need no walk
//   modules.c              which file an address belongs to
//   ring.c                 claiming a ring, and waiting when it is full
//   start.c, process.c     start-up and fork; exec, wait and seccomp
//
// It runs inside malloc, in any thread, at any moment. So it takes no lock, never allocates, keeps
// no descriptor, and makes its few system calls directly, which leaves errno alone and is no
// cancellation point. It uses no index or pointer that it read from shared memory.
#pragma once

#define _GNU_SOURCE
#include "protocol.h"

#include <link.h>
#include <stdbool.h>
#include <sys/syscall.h>

#pragma GCC visibility push(hidden)

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
#define COLD __attribute__((noinline, cold))
#define UNUSED __attribute__((unused))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define peek(x) atomic_load_explicit(&(x), memory_order_relaxed)

#if defined(__x86_64__)
INLINE long kernel(long number, long a, long b, long c, long d, long e, long f) {
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}
INLINE void spin_pause(void) { __builtin_ia32_pause(); }
INLINE void prefetch_for_write(const uint64_t *word) { __asm__("prefetchw %0" : : "m"(*word)); }
INLINE uintptr_t plain_address(uintptr_t pc) { return pc; }
#elif defined(__aarch64__)
INLINE long kernel(long number, long a, long b, long c, long d, long e, long f) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b,
                     x2 __asm__("x2") = c, x3 __asm__("x3") = d, x4 __asm__("x4") = e,
                     x5 __asm__("x5") = f;
    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
}
INLINE void spin_pause(void) { __asm__ volatile("isb"); }
INLINE void prefetch_for_write(const uint64_t *word) { __builtin_prefetch(word, 1); }
// Takes off a pointer-authentication signature.
INLINE uintptr_t plain_address(uintptr_t pc) { return pc & ((1ull << 48) - 1); }
#else
#error "the heaptape shim supports x86-64 and arm64"
#endif

#define GOLDEN 0x9e3779b97f4a7c15

// For each h, different values give different results.
INLINE uint64_t mix(uint64_t h, uint64_t value) {
    h = (h ^ value) * GOLDEN;
    return h ^ h >> 29;
}

struct range {
    uintptr_t start, size;
};

INLINE bool within(struct range range, uintptr_t address) {
    return address - range.start < range.size;
}

// The registers that unwinding needs, as they are just after a call returns.
struct registers {
    uintptr_t pc, sp, fp;
};

// For use in an exported function, or one inlined into it.
#define CALLER_PC plain_address((uintptr_t)__builtin_return_address(0))
#define CALLER                                                                                     \
    (&(struct registers){CALLER_PC, (uintptr_t)__builtin_dwarf_cfa(),                              \
                         *(uintptr_t *)__builtin_frame_address(0)})

// start.c

// A forked child finds this zeroed, even after a raw clone that runs no fork handlers.
struct identity {
    _Atomic uint64_t seed; // of stack hashes; changes with the process and with `generation`
    _Atomic uint32_t process;
    uint32_t parent, pid;
    uint64_t started;
};

struct allocator {
    void *(*malloc)(size_t);
    void *(*calloc)(size_t, size_t);
    void *(*realloc)(void *, size_t);
    void (*free)(void *);
    void *(*memalign)(size_t, size_t);
    void *(*aligned_alloc)(size_t, size_t);
    int (*posix_memalign)(void **, size_t, size_t);
    void *(*valloc)(size_t);
    void *(*pvalloc)(size_t);
};

struct globals {
    struct control *control; // before start-up, or with no recorder, one that is off
    struct shared *shared;
    struct identity *identity;
    struct allocator real;
    // A call from one of these is an allocator calling its own entry points, and is not recorded.
    // Both are empty with glibc's allocator, which never does.
    struct range allocator, self;
    struct range loader;
    _Atomic uint64_t generation; // changes when a library may have been unloaded
    uint64_t tick_origin;
    uint32_t stacks, max_depth, clock;
    _Atomic bool sandboxed; // under seccomp: make no system call
};

extern struct globals shim;

enum { EARLY_HEAP_BYTES = 1 << 15 };
extern char early_heap[EARLY_HEAP_BYTES]; // serves dlsym while start() looks for the allocator

void start(void);
void *next_symbol(const char *name);
void identify(uint32_t tid);
void new_generation(void);
const char *executable_path(void);

INLINE uint32_t window(void) { return peek(shim.control->window); }

// operators.c, process.c
void find_operators(void);
void find_process_calls(void);

// modules.c

struct module {
    struct range range;
    uintptr_t bias;
    const char *name;
    const uint8_t *eh_frame_hdr;
};

void find_loader_calls(void);
bool find_module(uintptr_t address, struct module *module);
size_t describe_module(const struct module *module, char *text, uint64_t *build_id_length);
void note_loader_free(void *block);

// cfi.c

// How to get from a frame to its caller's. CFA is the caller's stack pointer.
enum cfa_rule {
    CFA_NONE,    // the outermost frame, or one that we cannot describe
    CFA_SP,      // sp + cfa_offset
    CFA_FP,      // fp + cfa_offset
    CFA_AT_FP,   // loaded from fp - cfa_offset, with fp saved at fp: gcc's realigned stack
    CFA_CONTEXT, // a signal frame: all three registers are in the ucontext at sp
};

typedef union {
    struct {
        uint64_t kind : 4, cfa_offset : 24;
        uint64_t fp_below : 18; // fp is saved this many words below the CFA; 0 if it is unchanged
        uint64_t pc_below : 18;
    };
    uint64_t bits;
} rule_t;

enum { FP_LOST = (1 << 18) - 1 }; // as fp_below: saved where we cannot follow

rule_t find_rule(const uint8_t *eh_frame_hdr, uintptr_t address);

// unwind.c

struct frame {
    struct registers at;
    uint64_t hash;   // of this frame and all outside it
    uint32_t checks; // how many of the thread's checks vouch for the frames outside it
    bool needs_fp;   // those frames depend on at.fp
};

// A word that a walk loaded.
struct check {
    const uintptr_t *address;
    uintptr_t value;
};

enum { RECALL_BITS = 8, RECALL_WAYS = 8, RECALL_WORDS = 1 << 14 };

struct recall {
    uint16_t sets[1 << RECALL_BITS][RECALL_WAYS]; // indexes into words, the newest first
    uint32_t used;
    uint64_t words[RECALL_WORDS];
};

// A thread's previous stack, and room to find the next.
struct unwinder {
    struct frame *frames; // from the outermost
    struct check *checks;
    struct step *steps;
    uint32_t depth;
    bool reusable;
    uintptr_t stack_low, stack_top, stack_floor; // [low, top) is known to be readable
    char text[MAX_TEXT];                         // for a module record
    struct recall recall;
};

struct unwinder *unwinder_for_slot(uint32_t slot);
void reserve_unwinders(void);
uint64_t unwind(struct unwinder *u, const struct registers *caller, uint64_t seed);

// ring.c

struct ring {
    uint64_t *words;
    struct slot *slot;
    struct unwinder *unwinder; // may be NULL
    _Atomic uint64_t *lane;
    uint64_t turn, seed;
    uint32_t head, limit, mask; // head may reach limit without a look at the tail
    uint32_t window, process;
    bool starved;
};

// A signal handler that interrupts the shim gets the next ring, as if it were another thread.
enum { LEVELS = 3 };

struct thread {
    unsigned level;
    struct ring rings[LEVELS];
};

// The initial-exec model is a plain load; the default one may call malloc.
extern __thread struct thread thread __attribute__((tls_model("initial-exec")));

bool refresh_ring(struct ring *ring);
bool make_room(struct ring *ring, uint32_t words);
void name_thread(const char *name);

// record.c
uint64_t read_ticks(void);
void record_alloc(enum record_kind kind, void *block, size_t size, uint64_t extra,
                  const struct registers *caller);
void record_free(void *block, const struct registers *caller);
void *record_realloc(void *old, size_t size, const struct registers *caller);
void record_text(enum record_kind kind, const uint64_t *fields, uint32_t count, const char *text,
                 size_t length);

#pragma GCC visibility pop
