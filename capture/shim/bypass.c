// Ways to the heap that do not pass our entry points. Each is closed, or else reported.
#include "modules.h"
#include "patching.h"
#include "record.h"
#include "start.h"

#include <dlfcn.h>

static void note_bypass(enum bypass how, const char *name) {
    record_text(RECORD_BYPASS, &(uint64_t){how}, 1, name, text_length(name, 4096));
}

// A plugin opened with RTLD_DEEPBIND looks in libc before the shim, and so does dlsym with a
// library's handle, as in Python's ctypes. So libc's own symbols are made to name our functions.
// That is safe only if ours lead straight to libc's: a wrapper in between would look libc's up, and
// call us back for ever.
static bool redirect_libc(void) {
    struct definition changes[COUNT(allocator_names)];
    for (size_t i = 0; i < COUNT(changes); i++) {
        changes[i] = find_in_glibc(allocator_names[i]);
        if (!changes[i].address || changes[i].address != ((void **)&shim.next)[i])
            return false;
        changes[i].address = find_in(own_library(), allocator_names[i]).address;
    }
    return redefine(changes, COUNT(changes));
}

// Does that once, when it is first needed, and says whether it has been done.
static bool libc_is_redirected(void) {
    enum { UNTRIED, TRYING, DONE, REFUSED, PATIENCE = 1 << 24 };
    static _Atomic int progress;
    start();
    int untried = UNTRIED;
    if (!shim.control->closed && !sandboxed() &&
        atomic_compare_exchange_strong(&progress, &untried, TRYING))
        progress = redirect_libc() ? DONE : REFUSED;
    for (int i = 0; progress == TRYING && i < PATIENCE; i++) // after a fork, it may never change
        spin_pause();
    return progress == DONE;
}

static struct link_map *allocator_library;
static bool has_imports;

// The recorder decides, by their names, which of these allocate.
static void note_if_only_the_allocators(const char *name) {
    if (find_in(allocator_library, name).address && find_first(name).library == allocator_library) {
        note_bypass(BYPASS_IMPORT, name);
        has_imports = true;
    }
}

// Once a library's own entry points record each call, ours must not.
static void hook_what_goes_round(void) {
    bool wrapped = !shim.sanitized && connect_wrappers();
    enum patched patched = patch_allocator(has_imports ? allocator_library : NULL);
    if (patched == PATCHED_LIBRARY) {
        shim.real = (struct allocator){0};
        shim.allocator = shim.self = (struct range){0};
    }
    uint64_t fields[] = {patched, wrapped};
    record_text(RECORD_READY, fields, COUNT(fields), NULL, 0);
}

__attribute__((constructor)) static void look_for_bypasses(void) {
    start();
    if (!shim.shared)
        return;
    struct link_map *first = find_first("malloc").library;
    allocator_library = find_next("malloc").library;
    if (first != own_library()) {
        note_bypass(BYPASS_AHEAD, first->l_name);
    } else if (stands_aside()) {
        note_bypass(BYPASS_SANITIZER, allocator_library->l_name);
    } else if (shim.allocator.size) {
        for (struct link_map *library = first_library(); library; library = next_library(library))
            each_import(library, note_if_only_the_allocators);
    }
    hook_what_goes_round();
}

// The loader goes by who calls it, for RUNPATH and RTLD_NEXT, so the entry points below end in tail
// calls. These two keep their locals out of them, where they would rule a tail call out.

__attribute__((noinline)) static void before_opening(const char *path, int flags, bool apart) {
    if (!path || flags & RTLD_NOLOAD)
        return;
    if (apart)
        note_bypass(BYPASS_DLMOPEN, path);
    else if (flags & RTLD_DEEPBIND && !libc_is_redirected())
        note_bypass(BYPASS_DEEPBIND, path);
}

__attribute__((noinline)) static void before_looking_up(void *handle, const char *name) {
    for (size_t i = 0; i < COUNT(allocator_names) && name && handle != RTLD_DEFAULT; i++)
        // A wrapper behind us finds libc's functions by RTLD_NEXT, and we see its calls as it is.
        if (same_text(name, allocator_names[i]) && !libc_is_redirected() && handle != RTLD_NEXT)
            note_bypass(BYPASS_LOOK_UP, name);
}

EXPORT void *dlopen(const char *path, int flags) {
    before_opening(path, flags, false);
    return NEXT(dlopen)(path, flags);
}

EXPORT void *dlmopen(Lmid_t space, const char *path, int flags) {
    before_opening(path, flags, space != LM_ID_BASE);
    return NEXT(dlmopen)(space, path, flags);
}

EXPORT void *dlsym(void *handle, const char *name) {
    before_looking_up(handle, name);
    return NEXT(dlsym)(handle, name);
}

EXPORT void *dlvsym(void *handle, const char *name, const char *version) {
    before_looking_up(handle, name);
    return NEXT(dlvsym)(handle, name, version);
}
