// Gets at allocators that the program calls directly. The recorder reads the files and plans; this
// only carries the plan out, before the program has run any code of its own.
#include "patching.h"
#include "hooks.h"
#include "modules.h"
#include "record.h"
#include "ring.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

static bool any_wrapper;

// The note holds the distance from itself to the variable.
static bool connect_wrapper(const ElfW(Nhdr) * note, const void *body) {
    enum { WRAPPER_NOTE = 1 };
    if (note->n_type == WRAPPER_NOTE && note->n_namesz == sizeof "heaptape" &&
        note->n_descsz == 4 && same_text((const char *)(note + 1), "heaptape")) {
        *(void **)((char *)body + *(const int32_t *)body) = heaptape_wrap;
        any_wrapper = true;
    }
    return false;
}

bool connect_wrappers(void) {
    struct module module;
    for (struct link_map *library = first_library(); library; library = next_library(library))
        if (find_module((uintptr_t)library->l_ld, &module))
            find_note(&module, connect_wrapper);
    return any_wrapper;
}

#if defined(__x86_64__)

enum { PAGE = 4096, MOST_PATCHES = 200, MOVED_BYTES = 48 };

// The recorder's answer. capture/internal/hooks mirrors it.
struct plan {
    uint64_t which;    // enum patched
    uintptr_t near;    // if set, all else is not: map room for trampolines there, and ask again
    struct range text; // the whole pages that hold the entry points
    uint64_t count;
    struct patch {
        uintptr_t address;
        uint8_t original[8];
        uint8_t kind, block, size, count, align, flags, unused[2]; // as in struct hook
        uint8_t moved[MOVED_BYTES]; // does what the first instructions did, and jumps to the rest
    } patches[MOST_PATCHES];
};
_Static_assert(sizeof(struct plan) <= SMALL_RING_WORDS * 8, "it comes in a ring");

struct trampoline {
    uint8_t moved[MOVED_BYTES];
    uint8_t jump[8]; // through the next field, as the stub may be too far for any other
    const void *stub;
};

enum { TRAMPOLINE_BYTES = MOST_PATCHES * sizeof(struct trampoline) };

static bool is_as_planned(const struct plan *plan) {
    for (const struct patch *p = plan->patches; p < plan->patches + plan->count; p++)
        for (size_t i = 0; i < sizeof p->original; i++)
            if (!within(plan->text, p->address) || ((uint8_t *)p->address)[i] != p->original[i])
                return false;
    return true;
}

// All that can fail comes before the first change to the program.
static bool carry_out(const struct plan *plan, struct trampoline *trampolines) {
    enum { ALL = PROT_READ | PROT_WRITE | PROT_EXEC, JUMP = 0xe9 };
    if (plan->count > MOST_PATCHES || kernel(SYS_mprotect, plan->text.start, plan->text.size, ALL))
        return false;
    for (size_t i = 0; i < plan->count; i++) {
        const struct patch *p = &plan->patches[i];
        trampolines[i] = (struct trampoline){.jump = {0xff, 0x25, 2}, .stub = heaptape_stubs[i]};
        memcpy(trampolines[i].moved, p->moved, MOVED_BYTES);
        heaptape_hooks[i] = (struct hook){
            trampolines[i].moved, NULL, p->kind, p->block, p->size, p->count, p->align, p->flags};
    }
    bool ready = is_as_planned(plan) &&
                 kernel(SYS_mprotect, trampolines, TRAMPOLINE_BYTES, PROT_READ | PROT_EXEC) == 0;
    for (size_t i = 0; i < plan->count && ready; i++) {
        uint8_t *entry = (uint8_t *)plan->patches[i].address;
        int32_t distance = trampolines[i].jump - (entry + 5);
        entry[0] = JUMP;
        memcpy(entry + 1, &distance, sizeof distance);
    }
    kernel(SYS_mprotect, plan->text.start, plan->text.size, PROT_READ | PROT_EXEC);
    return ready;
}

static const struct plan *ask(const struct link_map *library, long trampolines) {
    const char *path = library ? library->l_name : "";
    uint64_t fields[] = {first_library()->l_addr, library ? library->l_addr : 0, trampolines};
    record_text(RECORD_QUESTION, fields, COUNT(fields), path, text_length(path, MAX_TEXT));
    return await_answer();
}

// Most programs have nothing to patch, and a build runs the same few again and again.
static uint64_t executable_key(void) {
    struct stat status = {0};
    kernel(SYS_newfstatat, AT_FDCWD, shim.command, &status);
    return mix(mix(mix(0, status.st_dev), status.st_ino), status.st_ctim.tv_nsec) | 1;
}

enum patched patch_allocator(const struct link_map *library) {
    uint64_t key = executable_key();
    _Atomic uint64_t *plain = &shim.shared->plain_programs[key >> 1 & (PLAIN_PROGRAMS - 1)];
    if (!shim.control->patching || (*plain == key && !library))
        return PATCHED_NOTHING;
    const struct plan *plan = ask(library, 0);
    if (plan && !plan->near && !plan->which)
        *plain = key;
    if (!plan || !plan->near)
        return PATCHED_NOTHING;
    long trampolines = kernel(SYS_mmap, plan->near, TRAMPOLINE_BYTES, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS, -1);
    if (trampolines < 0)
        return PATCHED_NOTHING;
    plan = ask(library, trampolines);
    if (plan && plan->count && carry_out(plan, (void *)trampolines))
        return plan->which;
    kernel(SYS_munmap, trampolines, TRAMPOLINE_BYTES);
    return PATCHED_NOTHING;
}

#else

enum patched patch_allocator(const struct link_map *library UNUSED) { return PATCHED_NOTHING; }

#endif
