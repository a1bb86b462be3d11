// The test programs allocate blocks of a size that nothing else asks for, and the tests count them.
#pragma once

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MARKER = 777 };

#define NOINLINE __attribute__((noinline))
#define EXPECT(condition)                                                                          \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), _exit(99)))

// Stops the compiler from removing an allocation, or making it a tail call.
static inline __attribute__((always_inline)) void *keep(void *block) {
    __asm__ volatile("" : "+r"(block) : : "memory");
    return block;
}

static inline __attribute__((always_inline)) void mark(long times) {
    while (times-- > 0)
        free(keep(malloc(MARKER)));
}

static inline void run_threads(int count, void *(*body)(void *)) {
    pthread_t threads[1000];
    for (long i = 0; i < count; i++)
        EXPECT(pthread_create(&threads[i], NULL, body, (void *)i) == 0);
    for (int i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
}

static inline void expect_success(pid_t child) {
    int status;
    EXPECT(waitpid(child, &status, 0) == child && status == 0);
}
