// Which process and thread this is, and how the recorder learns that a thread has ended.
#pragma once

#include "state.h"

#include <linux/futex.h>

#pragma GCC visibility push(hidden)

// A forked child finds this zeroed, even after a raw clone that runs no fork handlers.
struct identity {
    _Atomic uint64_t seed; // of stack hashes; changes with the process and with shim.generation
    _Atomic uint32_t process;
    uint32_t parent;
    struct pids pids;
    bool forked; // by glibc's fork, and not by a raw clone
    uint64_t started;
    struct robust_list_head robust_list; // see hold_for_life
};

// Sets shim.identity up. Returns false if there is no memory for it.
bool start_identity(void);

// Asks the kernel who the caller is, which may be a vfork child. Not for use when sandboxed.
struct pids look_up_pids(void);

// An emulator such as qemu wipes nothing in a child, and makes vfork a fork that runs no handlers.
// Under one, this must come before each record, and asks the kernel whether there has been a fork.
// It says whether it is under one.
bool notice_emulated_fork(void);

// Makes this a new process, for a new recorder.
void forget_identity(struct pids pids);

// Only for the attached build. heaptape checks the place before it attaches.
INLINE uint32_t tid_in_descriptor(void) { return *(const uint32_t *)(thread_pointer() + 0x2d0); }

// Gives a new process its number.
void identify(uint32_t tid);

// Changes every stack's hash, and so empties the caches.
void new_generation(void);

// Says whether the calling thread lacks the list of robust mutexes that glibc gives to each.
bool needs_own_list(void);

// Has the kernel mark the slot when the calling thread ends, and returns that thread's ID.
uint32_t hold_for_life(struct slot *slot, bool on_own_list);

#pragma GCC visibility pop
