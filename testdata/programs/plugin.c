// A library with a constructor, a destructor and a large thread-local. NAME and PAD vary its code.
#include "marker.h"

#ifndef NAME
#define NAME plugin_work
#define PAD 8
#endif

static __thread char scratch[3000];
void *early_block;

__attribute__((constructor)) static void load(void) { early_block = malloc(MARKER); }
__attribute__((destructor)) static void unload(void) { free(early_block), mark(1); }

NOINLINE void NAME(void) {
    char pad[PAD];
    keep(pad), keep(scratch), mark(1), keep(NULL);
}

void enter(void) { NAME(), keep(NULL); }
