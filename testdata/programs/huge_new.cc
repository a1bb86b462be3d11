// A plugin whose huge new must throw. With ONLY_NEW, a library that uses no other operator.
#include <cstdio>
#include <new>

extern "C" void enter() {
#ifdef ONLY_NEW
    int *volatile one = new int;
    (void)one;
#else
    volatile unsigned long size = 1ul << 60;
    try {
        char *volatile block = new char[size];
        block[0] = 1;
    } catch (const std::bad_alloc &) {
        puts("caught");
    }
#endif
}
