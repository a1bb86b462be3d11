// The memory that the shim shares with the recorder. capture/shared.go mirrors this file.
//
// The recorder makes one memfd per recording. Each process maps it at start-up and closes the
// descriptor, so the program may close everything, fork, chroot or change user afterwards.
//
// A thread claims a slot, which comes with a small ring; a thread that fills that moves to a large
// one. The thread alone writes head, the recorder alone writes tail, and both count 64-bit words:
//
//     0 <= head - tail <= the ring's size       (mod 2^32)
//
// Order. Each process has a turn counter. A thread that finds the counter changed since its last
// record increments it and writes the new value to its ring. So if one call happens before
// another, its turn is smaller, or equal and it is earlier in the same ring. A thread that has the
// process to itself only ever loads the counter. The recorder takes a turn itself, reads the heads,
// and merges all records of earlier turns. A record that shows up late belongs to a call that had
// not returned, so nothing depended on it, and a stalled or killed thread holds up no one.
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#define PROTOCOL_VERSION 1
#define RINGS_VARIABLE "HEAPTAPE_RINGS=" // INODE:PATH

enum {
    SLOTS = 4096,
    SMALL_RING_WORDS = 2048,
    LARGE_RINGS = 64,
    LARGE_RING_WORDS = 1 << 17,
    LANES = 64,
    REAPED = 4096,
    MAX_DEPTH = 1024,
    MAX_TEXT = 8192, // bytes in one record
};

// A record's first word is its kind, with the time in ticks, or a count, shifted left by 8.
enum record_kind {
    RECORD_MALLOC = 1,     // time; stack, address, size
    RECORD_CALLOC = 2,     // time; stack, address, size
    RECORD_MEMALIGN = 3,   // time; stack, address, size, alignment
    RECORD_REALLOC = 4,    // time; stack, address, size, old address
    RECORD_FREE = 5,       // time; stack, address
    RECORD_RESIZING = 6,   // 0; stack, address. Written before the real realloc
    RECORD_TURN = 16,      // the turn
    RECORD_STACK = 17,     // frames; hash, then return addresses from the outermost
    RECORD_MODULE = 18,    // bytes; start, end, load bias, build ID's length, build ID and path
    RECORD_COMMAND = 19,   // bytes; the executable and the arguments, each ending in NUL
    RECORD_EXEC = 20,      // bytes; pid, the program that it is about to run
    RECORD_EXEC_FAIL = 21, // 0; pid
    RECORD_UNLOAD = 22,    // 0. Stack hashes from before will not be used for much longer
};

#define NO_MODULE (1ull << 63) // set in a return address that no loaded file covers

enum stacks_mode { STACKS_OFF, STACKS_ALLOCS, STACKS_ALL };
enum clock_mode { TICKS_MONOTONIC, TICKS_TSC, TICKS_PUBLISHED };
enum closed_reason { STILL_OPEN, CLOSED_BY_RECORDER, CLOSED_BY_SHIM, CLOSED_AS_OVERWRITTEN };

struct slot {
    // The thread holds this robust mutex for life. However it ends, the kernel marks the mutex,
    // and the recorder knows that the ring is free. No destructor could run late enough.
    _Alignas(64) pthread_mutex_t alive;
    _Alignas(64) _Atomic uint32_t ready;
    uint32_t process, parent, pid, tid;
    _Atomic uint32_t large; // the large ring's number plus one; changes only while head == tail
    uint64_t started;       // the process's start, in ticks
    char name[16];
    _Alignas(64) _Atomic uint32_t head;
    _Alignas(64) _Atomic uint32_t tail; // a futex
    _Atomic uint32_t waiting;
};

struct control {
    _Atomic uint32_t window; // zero while recording is off; differs for each time it is on
    uint32_t version, stacks, max_depth, clock;
    _Atomic uint32_t closed;
    uint64_t tick_origin;

    _Alignas(64) _Atomic uint32_t recorder; // a robust futex, marked if the recorder dies
    _Atomic uint32_t sleeping;              // a futex
    _Atomic uint64_t rounds;                // the recorder's heartbeat
    _Atomic uint64_t now;                   // its clock, for a process that may not read one

    _Alignas(64) _Atomic uint32_t processes;
    _Atomic uint32_t reaped_count;
    _Atomic uint64_t lost;
    _Atomic uint64_t large_taken;
    uint32_t request; // from `heaptape pause` and `heaptape resume` to the recorder
};

struct shared {
    struct control control;
    _Alignas(512) _Atomic uint64_t slots_taken[SLOTS / 64];
    struct {
        _Alignas(64) _Atomic uint64_t turn;
    } lanes[LANES];                  // a process uses lane process % LANES
    _Atomic uint64_t reaped[REAPED]; // pid << 32 | wait status
    _Alignas(65536) struct slot slots[SLOTS];
    uint64_t small_rings[SLOTS][SMALL_RING_WORDS];
    uint64_t large_rings[LARGE_RINGS][LARGE_RING_WORDS];
};

_Static_assert(sizeof(struct slot) == 256 && sizeof(struct control) == 192, "see shared.go");
_Static_assert(offsetof(struct shared, reaped) == 5120, "see shared.go");
