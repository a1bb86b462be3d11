// Inlines, loops and cold paths, with no library, so that it links for any processor.
volatile int sink;

static inline __attribute__((always_inline)) void leaf(int n) {
    if (__builtin_expect(n == 99, 0))
        sink = sink * 3 + 1;
    sink += n;
}

static inline __attribute__((always_inline)) void middle(int n) {
    for (int i = 0; i < sink; i++) {
        int square = i * i;
        leaf(square + n);
    }
    leaf(n);
}

void discarded(void) { middle(7); }

__attribute__((noinline)) static void outer(int n) {
    middle(n);
    if (sink > 5)
        middle(n + sink);
}

void _start(void) {
    for (;;) {
        outer(sink);
        leaf(sink);
    }
}
