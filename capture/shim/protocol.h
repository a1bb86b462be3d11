// The memory that the shim shares with the recorder. capture/internal/rings/layout.go mirrors it.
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
//
// Windows. Recording may be switched off and on between a thread's look at the switch and its
// write. So each ring says which window its calls belong to. A process's first call of a new window
// comes after a gap, and calls of an earlier window that show up after that are dropped.
#pragma once

#include "base.h"

#include <pthread.h>

#define PROTOCOL_VERSION 3
#define RINGS_VARIABLE "HEAPTAPE_RINGS=" // INODE:PATH

enum {
    BANKS = 64,
    SLOTS_PER_BANK = 64,
    SLOTS = BANKS * SLOTS_PER_BANK,
    SMALL_RING_WORDS = 2048,
    LARGE_RING_WORDS = 1 << 17,
    LANES = 64,
    PLAIN_PROGRAMS = 1024,
    MAX_DEPTH = 1024,
    MAX_TEXT = 8192, // bytes in one record
};

// A record's first word is its kind, with the value before the semicolon shifted left by 8.
// "Latest" is control.processes at that moment: a later process has a higher number.
enum record_kind {
    RECORD_MALLOC = 1,     // time; stack, address, size
    RECORD_CALLOC = 2,     // time; stack, address, size
    RECORD_MEMALIGN = 3,   // time; stack, address, size, alignment
    RECORD_REALLOC = 4,    // time; stack, address, size, old address
    RECORD_FREE = 5,       // time; stack, address
    RECORD_RESIZING = 6,   // 0; stack, address. Written before the real realloc
    RECORD_TURN = 16,      // the turn
    RECORD_STACK = 17,     // frames; hash, enum cut, then return addresses from the outermost
    RECORD_MODULE = 18,    // bytes; start, end, load bias, build ID's length, build ID and path
    RECORD_COMMAND = 19,   // bytes; whether PYTHONMALLOC=malloc, then the executable and
                           // the arguments, each ending in NUL
    RECORD_EXEC = 20,      // bytes; pid, its namespace, latest, enum obstacle, the program's path
    RECORD_EXEC_FAIL = 21, // 0; the same four fields as the exec that failed
    RECORD_UNLOAD = 22,    // 0. Stack hashes from before will not be used for much longer
    RECORD_REAPED = 23,    // 0; pid, latest, wait status
    RECORD_BYPASS = 24,    // bytes; enum bypass, a name
    RECORD_WINDOW = 25,    // control.window, for the records that follow
    RECORD_MAP = 26,       // 0; stack, address, size: anonymous memory that the program mapped
    RECORD_UNMAP = 27,     // 0; address, size
    RECORD_CONTROL = 28,   // 0; time, mallopt's parameter or 0 for malloc_trim, the value
    RECORD_SETTING = 29,   // bytes; one of the environment's variables that allocators read
    RECORD_QUESTION =
        30, // bytes; the executable's bias, a library's, where trampolines can go, the library's
            // path. The recorder answers in the ring itself: see patching.c
    RECORD_READY = 31,   // 0; enum patched, whether the program has a wrapper. Start-up is over
    RECORD_EXITING = 32, // 0; stack pointer, thread pointer, exit's address. The writer waits until
                         // this has been read
};

enum patched { PATCHED_NOTHING, PATCHED_EXECUTABLE, PATCHED_LIBRARY };

#define UNSAMPLED (1ull << 63) // set in the address of a block that is not in the sample
#define NO_MODULE (1ull << 63) // set in a return address that no loaded file covers

// Why a stack ends before its outermost frame. The values are those of trace.CutReason.
enum cut { NOT_CUT, CUT_AT_DEPTH, CUT_WITHOUT_DATA, CUT_BY_RULE, CUT_UNREADABLE };

// Why a program that is about to be run will not be recorded.
enum obstacle {
    NO_OBSTACLE,
    OBSTACLE_ARCHITECTURE,
    OBSTACLE_USER,
    OBSTACLE_ROOT,
    OBSTACLE_FILTER,
    OBSTACLE_PROC,
    OBSTACLE_ENVIRONMENT,
    OBSTACLE_ADDRESS_LIMIT, // the only one that is not certain
};

// How heap calls may go round the shim, and what the record's name then is.
enum bypass {
    BYPASS_AHEAD,     // the library whose malloc comes before ours; empty for the executable
    BYPASS_SANITIZER, // the sanitizer's library
    BYPASS_IMPORT,    // a function of the allocator's that the program calls and we do not wrap
    BYPASS_DEEPBIND,  // the plugin
    BYPASS_DLMOPEN,   // the plugin
    BYPASS_LOOK_UP,   // the function that dlsym was asked for, with a handle
};

enum stacks_mode { STACKS_OFF, STACKS_ALLOCS, STACKS_ALL };
enum clock_mode { TICKS_MONOTONIC, TICKS_TSC, TICKS_PUBLISHED };
enum closed_reason { STILL_OPEN, CLOSED_BY_RECORDER, CLOSED_BY_SHIM, CLOSED_AS_OVERWRITTEN };

// How a process is known. Each is zero if the process could not find it out.
struct pids {
    uint32_t own;       // as getpid gives it
    uint32_t namespace; // the inode of the pid namespace in which that holds
    uint32_t in_proc;   // its directory in the recorder's /proc
};

struct slot {
    // The thread holds this robust mutex for life. However it ends, the kernel marks the mutex,
    // and the recorder knows that the ring is free. No destructor could run late enough.
    _Alignas(64) pthread_mutex_t alive;
    void *link; // in a robust list of the shim's own, for a thread that has none from glibc
    _Alignas(64) _Atomic uint32_t ready;
    uint32_t process, parent, tid;
    struct pids pids;
    _Atomic uint32_t large; // the large ring's bank plus one; changes only while head == tail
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
    uint64_t proc_device;      // tells the recorder's /proc from any other
    uint32_t proc_namespace;   // the pid namespace that it shows, if that is the recorder's own
    uint32_t patching;         // whether to look for allocators that are linked in
    _Atomic uint32_t skipping; // recording is on, and wants only the sample
    uint32_t finding_leaks;
    uint64_t sample_interval; // zero unless it samples

    _Alignas(64) _Atomic uint32_t recorder; // a robust futex, marked if the recorder dies
    _Atomic uint32_t sleeping;              // a futex
    _Atomic uint64_t rounds;                // the recorder's heartbeat
    _Atomic uint64_t beats;                 // and another, while it is too busy for a round
    _Atomic uint64_t now;                   // its clock, for a process that may not read one

    _Alignas(64) _Atomic uint32_t processes;
    _Atomic uint32_t waits; // rises while any thread is waiting for the recorder
    _Atomic uint64_t lost;
    _Atomic uint64_t large_taken;
    uint32_t request; // from `heaptape pause` and `heaptape resume` to the recorder
    uint64_t request_length;
    char reply[248];
};

// A process that is short of address space maps only the first few banks.
struct bank {
    uint64_t small_rings[SLOTS_PER_BANK][SMALL_RING_WORDS];
    uint64_t large_ring[LARGE_RING_WORDS];
};

struct shared {
    struct control control;
    _Alignas(512) _Atomic uint64_t slots_taken[BANKS];
    struct {
        _Alignas(64) _Atomic uint64_t turn;
    } lanes[LANES];                                  // a process uses lane process % LANES
    _Atomic uint64_t plain_programs[PLAIN_PROGRAMS]; // hashes of those with nothing to patch
    _Alignas(65536) struct slot slots[SLOTS];
    struct bank banks[BANKS];
};
