// Which loaded file holds an address, and when one is unloaded.
#pragma once

#include "state.h"
#include "symbols.h"

#pragma GCC visibility push(hidden)

struct module {
    struct range range;
    uintptr_t bias;
    const char *name; // empty for the executable
    const uint8_t *eh_frame_hdr;
};

void find_loader_calls(void);
bool find_module(uintptr_t address, struct module *module);

// Returns the first of a module's notes that passes a test, or NULL.
typedef bool note_test(const ElfW(Nhdr) * note, const void *body);
const ElfW(Nhdr) * find_note(const struct module *module, note_test *is_wanted);

// Writes the build ID, as it is in memory, and then the path. Returns their total length.
size_t describe_module(const struct module *module, char text[MAX_TEXT], uint64_t *build_id_length);

// Says whether the loader's freeing of a block may mean that a module we know has been unloaded.
bool means_unloading(const void *block);

// Makes the loader's later look-ups of some definitions, all in one library, give other addresses.
// A NULL address hides the definition. Returns false, with nothing changed, if that is not allowed.
bool redefine(const struct definition *definitions, size_t count);

#pragma GCC visibility pop
