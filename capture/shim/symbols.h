// Finds functions in the libraries that the program started with, as the loader would.
//
// dlsym cannot be used: it locks, and when it fails it allocates and translates a message. These
// only read memory, and those libraries are never unloaded, so they are safe at any moment.
#pragma once

#include "base.h"

#include <link.h>

#pragma GCC visibility push(hidden)

struct definition {
    void *address; // NULL if there is none
    struct link_map *library;
    ElfW(Sym) * symbol;
};

// The loader's entries for the executable, for the shim, and for the next library after another.
struct link_map *first_library(void);
struct link_map *own_library(void);
struct link_map *next_library(const struct link_map *library);

// A library's own definition of a name, in its default version.
struct definition find_in(struct link_map *library, const char *name);
// The definition that a call by the program reaches.
struct definition find_first(const char *name);
// The one that it would reach if the shim were not there.
struct definition find_next(const char *name);
// The same, for a call that asks for a version, or with NULL for any default one.
struct definition find_next_version(const char *name, const char *version);
// glibc's own, whoever else defines the name.
struct definition find_in_glibc(const char *name);

// Their addresses alone. A structure returned to a wrapper could keep it from making a tail call.
void *first_address(const char *name);
void *next_address(const char *name);

// Calls visit with each name that a library expects another to define.
void each_import(struct link_map *library, void (*visit)(const char *name));

// An address in the loader's own code, or zero.
uintptr_t loader_address(void);

#pragma GCC visibility pop

// The next definition of a function that has been declared, looked up on its first use.
#define NEXT(name) ((__typeof__(name) *)ONCE(next_address(#name)))

#define ONCE(look_up)                                                                              \
    ({                                                                                             \
        static void *_Atomic remembered;                                                           \
        void *found = peek(remembered);                                                            \
        if (unlikely(!found))                                                                      \
            remembered = found = (look_up);                                                        \
        found;                                                                                     \
    })
