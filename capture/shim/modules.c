// Which loaded file holds an address, and when one is unloaded.
#include "shim.h"

#include <string.h>
#include <sys/auxv.h>

// The result of _dl_find_object, which is in glibc since 2.35; older headers lack it.
struct found_object {
    unsigned long long flags;
    char *start, *end;
    struct link_map *map;
    void *eh_frame_hdr;
    unsigned long long reserved[7];
};

static int (*find_object)(void *, struct found_object *);

void find_loader_calls(void) {
#ifndef WITHOUT_FIND_OBJECT // lets the tests take the path of an older glibc
    find_object = next_symbol("_dl_find_object");
#endif
}

static int search_headers(struct dl_phdr_info *info, size_t size UNUSED, void *data) {
    struct module *wanted = data, module = {.bias = info->dlpi_addr, .name = info->dlpi_name};
    for (const ElfW(Phdr) *h = info->dlpi_phdr; h < info->dlpi_phdr + info->dlpi_phnum; h++) {
        uintptr_t start = info->dlpi_addr + h->p_vaddr;
        if (h->p_type == PT_GNU_EH_FRAME)
            module.eh_frame_hdr = (const uint8_t *)start;
        if (h->p_type == PT_LOAD && !module.range.size)
            module.range.start = start;
        if (h->p_type == PT_LOAD)
            module.range.size = start + h->p_memsz - module.range.start;
    }
    if (!within(module.range, wanted->range.start))
        return 0;
    *wanted = module;
    return 1;
}

// The loader frees a library's name when it unloads it: after the unmapping, and before it lets
// another library in. This filter holds the names in use; a false match only empties the caches.
static _Atomic uint64_t names_in_use[256];

INLINE uint64_t name_bit(const void *name, _Atomic uint64_t **word) {
    uint64_t hash = mix(0, (uintptr_t)name) >> 50;
    *word = &names_in_use[hash / 64];
    return 1ull << hash % 64;
}

void note_loader_free(void *block) {
    _Atomic uint64_t *word;
    uint64_t bit = name_bit(block, &word);
    if (*word & bit) {
        record_text(RECORD_UNLOAD, NULL, 0, NULL, 0);
        new_generation();
    }
}

bool find_module(uintptr_t address, struct module *module) {
    struct module result = {.range.start = address};
    struct found_object found;
    if (find_object) {
        if (find_object((void *)address, &found) != 0)
            return false;
        result = (struct module){{(uintptr_t)found.start, found.end - found.start},
                                 found.map->l_addr,
                                 found.map->l_name,
                                 found.eh_frame_hdr};
    } else if (!dl_iterate_phdr(search_headers, &result)) { // this one takes the loader's lock
        return false;
    }
    _Atomic uint64_t *word;
    uint64_t bit = name_bit(result.name, &word);
    if (!(*word & bit))
        *word |= bit;
    *module = result;
    return true;
}

static size_t copy_build_id(const struct module *module, char *out) {
    const ElfW(Phdr) *headers = (const ElfW(Phdr) *)getauxval(AT_PHDR);
    size_t count = getauxval(AT_PHNUM);
    if (module->name[0]) {
        const ElfW(Ehdr) *file = (const ElfW(Ehdr) *)module->range.start;
        if (memcmp(file->e_ident, ELFMAG, SELFMAG) != 0 ||
            file->e_phoff + file->e_phnum * sizeof *headers > 4096)
            return 0;
        headers = (const ElfW(Phdr) *)(module->range.start + file->e_phoff);
        count = file->e_phnum;
    }
    for (const ElfW(Phdr) *h = headers; h < headers + count; h++) {
        uintptr_t at = module->bias + h->p_vaddr, end = at + h->p_memsz;
        uintptr_t pad = h->p_align == 8 ? 7 : 3;
        while (h->p_type == PT_NOTE && at + sizeof(ElfW(Nhdr)) <= end) {
            const ElfW(Nhdr) *note = (const ElfW(Nhdr) *)at;
            uintptr_t body = (at + sizeof *note + note->n_namesz + pad) & ~pad;
            at = (body + note->n_descsz + pad) & ~pad;
            if (at <= end && note->n_type == NT_GNU_BUILD_ID && note->n_descsz <= 64 &&
                note->n_namesz == 4 && memcmp(note + 1, "GNU", 4) == 0) {
                memcpy(out, (const void *)body, note->n_descsz);
                return note->n_descsz;
            }
        }
    }
    return 0;
}

// Writes the build ID, as it is in memory, and then the path. Returns their total length.
size_t describe_module(const struct module *module, char *text, uint64_t *build_id_length) {
    size_t used = *build_id_length = copy_build_id(module, text);
    const char *name = module->name[0] ? module->name : executable_path();
    if (name[0] != '/' && strchr(name, '/') && !shim.sandboxed) {
        long length = kernel(SYS_getcwd, (long)(text + used), 4000, 0, 0, 0, 0);
        if (length > 0)
            text[(used += length) - 1] = '/';
    }
    size_t length = strnlen(name, MAX_TEXT - used);
    memcpy(text + used, name, length);
    return used + length;
}
