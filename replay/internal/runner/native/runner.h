// The runner for native allocators, which is started with one of them preloaded. It mirrors
// package protocol, which explains the batches; runner.c follows ../runner.go, and loops.c
// ../loops.go and ../observed.go. It takes no memory from malloc itself.
#pragma once

#define _GNU_SOURCE
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BATCH_OPS = 1 << 17, BATCH_TASKS = 1 << 15, MAX_WORKERS = 1 << 13 };
enum { FD_MEMORY = 3, FD_GO, FD_DONE };
enum {
    OP_ALLOC,
    OP_FREE,
    OP_REALLOC,
    OP_ZEROED,
    OP_WAIT,
    OP_SLEEP,
    OP_OLD_SIZE,
    OP_TOUCH,
    OP_CONTROL,
    OP_CLOCK
};
enum {
    FLAG_AWAITED = 1 << 16,
    FLAG_DONE = 1 << 17,
    FLAG_SLEEPER = 1 << 18,
    FLAG_CHANGED = 1 << 19,
    FLAG_NOT_COPIED = 1 << 20,
    FLAG_NOT_ZEROED = 1 << 21,
    FLAG_SPARSE = 1 << 22,
};
enum { TASK_SPAWNS = 1, TASK_EXITS = 2, TASK_FOLLOWS = 4 };
enum { MODE_FAST, MODE_LATENCY, MODE_VERIFY };
enum { TOUCH_NONE, TOUCH_FIRST, TOUCH_PAGES, TOUCH_ALL };

struct op {
    _Atomic uint32_t header;
    uint32_t block;
    uint64_t size;
};

struct task {
    uint32_t worker, flags, first, count, phase_end;
};

struct batch {
    uint32_t tasks, ops, mode, touch;
    uint64_t describe, elapsed;
    struct task task[BATCH_TASKS];
    struct op op[BATCH_OPS];
    void *table[BATCH_OPS + 1];
    uint32_t seeds[BATCH_OPS + 1];
};

struct allocator {
    void *(*malloc)(size_t);
    void *(*calloc)(size_t, size_t);
    void *(*realloc)(void *, size_t);
    void (*free)(void *);
    void *(*aligned)(size_t align, size_t size);
};

extern struct allocator allocator;
extern struct batch *batch;
extern int64_t origin;
extern _Atomic uint64_t failed;
extern bool idle; // the allocator does nothing, so only its small blocks are there

int64_t now(void);
void find_clock(void);
void set_clock(int64_t recorded);
void await(struct op *op);
void announce(struct op *op);
void run_fast(struct op *op, struct op *end);
void run_observed(struct op *op, struct op *end);
