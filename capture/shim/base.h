// The heaptape shim: a preloaded library that reports each heap call to the recorder.
//
// Its first call can come from inside any lock of libc, the loader, an allocator or a sanitizer,
// and its later ones from any thread or signal handler. So it is linked against nothing: it reads
// the loader's symbol tables itself, and makes its system calls directly, which leaves errno alone
// and is no cancellation point. It takes no lock, never allocates, keeps no descriptor, and uses no
// index or pointer that it read from shared memory.
//
// Each file calls only into its own layer and those above it in this list:
//
//   1. base.c, symbols.c, state.c   text, system calls, symbol look-up, and the shim's settings
//      sampling.c                   which blocks are in a sample
//   2. modules.c, cfi.c, unwind.c   which file holds an address; stacks, from .eh_frame
//   3. identity.c, ring.c           which process this is; claiming a ring, and waiting for room
//   4. record.c, start.c            one event's words in the ring; connecting to the recorder
//   5. The entry points, which make the real call and record around it:
//        calls.c, operators.c       the heap
//        hooks.c, patching.c        allocators that the program does not reach by those names
//        bypass.c                   ways to the heap that go round those
//        settings.c                 what the allocator is told to do
//        mappings.c                 memory that the program maps for itself
//        exec.c, launch.c           programs that start
//        reaping.c                  and how they end
//        sandbox.c, filter.c        seccomp
//        limits.c                   `ulimit -v`
//        kernel_calls.c             syscall and prctl
//
// witness.c stands apart: it runs as a program of its own. So does attached.c, which is for another
// build.
#pragma once

#define _GNU_SOURCE
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/syscall.h>

// 1 in the build that attached.c describes.
#ifndef ATTACHED
#define ATTACHED 0
#endif

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
#define COLD __attribute__((noinline, cold))
#define UNUSED __attribute__((unused))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define peek(x) atomic_load_explicit(&(x), memory_order_relaxed)
#define COUNT(array) (sizeof(array) / sizeof *(array))

// The initial-exec model is a plain load; the default one may call malloc.
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))

#if defined(__x86_64__)
INLINE long kernel6(long number, long a, long b, long c, long d, long e, long f) {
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
// glibc's descriptor of the thread, which lies above the stack of any thread but the first.
INLINE uintptr_t thread_pointer(void) {
    uintptr_t pointer;
    __asm__("mov %%fs:0, %0" : "=r"(pointer));
    return pointer;
}
#elif defined(__aarch64__)
INLINE long kernel6(long number, long a, long b, long c, long d, long e, long f) {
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
// Takes off a pointer-authentication signature, whose width depends on the kernel's address size.
// The instruction is xpaclri, in the spelling that older processors and assemblers take as a no-op.
INLINE uintptr_t plain_address(uintptr_t pc) {
    register uintptr_t x30 __asm__("x30") = pc;
    __asm__("hint 7" : "+r"(x30));
    return x30;
}
INLINE uintptr_t thread_pointer(void) { return (uintptr_t)__builtin_thread_pointer(); }
#else
#error "the heaptape shim supports x86-64 and arm64"
#endif

// kernel(SYS_name, arguments...) makes a system call, and returns its result or minus the error.
// filter.c lists every call that the shim makes.
#define kernel(...) KERNEL(__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)
#define KERNEL(number, a, b, c, d, e, f, ...)                                                      \
    kernel6(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

#define GOLDEN 0x9e3779b97f4a7c15

// For each h, different values give different results.
INLINE uint64_t mix(uint64_t h, uint64_t value) {
    h = (h ^ value) * GOLDEN;
    return h ^ h >> 29;
}

INLINE size_t saturated_product(size_t count, size_t size) {
    size_t product;
    return __builtin_mul_overflow(count, size, &product) ? SIZE_MAX : product;
}

// glibc rounds an alignment up to a power of two.
INLINE size_t honoured(size_t align) {
    return align <= 1 || align > SIZE_MAX / 2 ? align
                                              : (size_t)2 << (63 - __builtin_clzl(align - 1));
}

struct range {
    uintptr_t start, size;
};

INLINE bool within(struct range range, uintptr_t address) {
    return address - range.start < range.size;
}

// The shim's own: exports.map keeps them from the program.
void *memcpy(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);

#pragma GCC visibility push(hidden)

size_t text_length(const char *text, size_t most);
bool same_text(const char *a, const char *b);
bool has_slash(const char *text);
// Returns what follows a prefix, or NULL if the text does not start with it.
const char *after_prefix(const char *text, const char *prefix);
// Reads decimal digits, and moves past them.
uint64_t read_number(const char **text);
// Writes decimal digits and a NUL, for which 21 bytes are enough. Returns where the NUL is.
char *write_number(char *to, uint64_t number);
// Returns a variable's value, or NULL. The environment may be NULL too.
const char *find_variable(char *const *environment, const char *name_and_equals);

// What the kernel gave the program at its start. These need glibc's loader.
bool loaded_by_glibc(void);
uintptr_t main_stack_top(void);
char **first_arguments(void);
char **first_environment(void);
uintptr_t auxiliary_value(uintptr_t type); // zero under any other

// Gives a copy of the vector, for a process in which the first stack may have been written over.
void use_auxiliary_vector(const void *vector);

// The environment as it is now.
char **current_environment(void);

#pragma GCC visibility pop
