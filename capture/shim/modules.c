#include "modules.h"

#include "sampling.h"

#include <sys/mman.h>

// The result of _dl_find_object, which is in glibc since 2.35; older headers lack it.
struct found_object {
    unsigned long long flags;
    char *start, *end;
    struct link_map *map;
    void *eh_frame_hdr;
    unsigned long long reserved[7];
};

static int (*find_object)(void *, struct found_object *);
static __typeof__(dl_iterate_phdr) *iterate_headers;

void find_loader_calls(void) {
#ifndef WITHOUT_FIND_OBJECT // lets the tests take the path of an older glibc
    find_object = find_in_glibc("_dl_find_object").address;
#endif
    iterate_headers = find_in_glibc("dl_iterate_phdr").address;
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

bool means_unloading(const void *block) {
    _Atomic uint64_t *word;
    uint64_t bit = name_bit(block, &word);
    return *word & bit;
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
    } else if (!iterate_headers || !iterate_headers(search_headers, &result)) {
        // That one takes the loader's lock, which a thread that already holds it may take again.
        return false;
    }
    _Atomic uint64_t *word;
    uint64_t bit = name_bit(result.name, &word);
    if (!(*word & bit))
        *word |= bit;
    if (shim.sample_interval)
        watch_always(result.name);
    *module = result;
    return true;
}

struct headers {
    const ElfW(Phdr) * first, *end;
};

// All that is sure to be mapped where a file starts.
enum { FIRST_PAGE = 4096 };

static bool is_executable(const struct module *module) {
    return !module->name[0] && module->bias == first_library()->l_addr;
}

// Finds none in a library whose headers patchelf has moved beyond the first page.
static struct headers headers_of(const struct module *module) {
    const ElfW(Phdr) *first = (const ElfW(Phdr) *)auxiliary_value(AT_PHDR);
    if (is_executable(module))
        return (struct headers){first, first + auxiliary_value(AT_PHNUM)};
    const ElfW(Ehdr) *file = (const ElfW(Ehdr) *)module->range.start;
    if (!after_prefix((const char *)file->e_ident, ELFMAG) ||
        file->e_phoff + file->e_phnum * sizeof *first > FIRST_PAGE)
        return (struct headers){0};
    first = (const ElfW(Phdr) *)(module->range.start + file->e_phoff);
    return (struct headers){first, first + file->e_phnum};
}

const ElfW(Nhdr) * find_note(const struct module *module, note_test *is_wanted) {
    struct headers headers = headers_of(module);
    for (const ElfW(Phdr) *h = headers.first; h < headers.end; h++) {
        uintptr_t at = module->bias + h->p_vaddr, end = at + h->p_memsz;
        uintptr_t pad = h->p_align == 8 ? 7 : 3;
        while (h->p_type == PT_NOTE && at + sizeof(ElfW(Nhdr)) <= end) {
            const ElfW(Nhdr) *note = (const ElfW(Nhdr) *)at;
            uintptr_t body = (at + sizeof *note + note->n_namesz + pad) & ~pad;
            at = (body + note->n_descsz + pad) & ~pad;
            if (at <= end && is_wanted(note, (const void *)body))
                return note;
        }
    }
    return NULL;
}

static bool is_build_id(const ElfW(Nhdr) * note, const void *body UNUSED) {
    return note->n_type == NT_GNU_BUILD_ID && note->n_descsz <= 64 && note->n_namesz == 4 &&
           same_text((const char *)(note + 1), "GNU");
}

static size_t copy_build_id(const struct module *module, char *out) {
    const ElfW(Nhdr) *note = find_note(module, is_build_id);
    if (!note)
        return 0;
    memcpy(out, (const char *)(note + 1) + note->n_namesz, note->n_descsz);
    return note->n_descsz;
}

// Stands in for a build ID: a tag, and a hash of the file's first page, which has the size of every
// segment. With it the recorder can tell the file from another that has taken its path.
static size_t copy_fingerprint(const struct module *module, char *out) {
    uintptr_t start = module->range.start;
    if (is_executable(module)) { // if it has gaps, the range is that of one segment
        struct headers headers = headers_of(module);
        start = 0;
        for (const ElfW(Phdr) *h = headers.first; h < headers.end && !start; h++)
            if (h->p_type == PT_LOAD && h->p_offset == 0 && h->p_filesz && h->p_flags & PF_R)
                start = module->bias + h->p_vaddr;
    }
    if (!start || start % FIRST_PAGE || !after_prefix((const char *)start, ELFMAG))
        return 0;
    uint64_t hash = 0;
    for (size_t i = 0; i < FIRST_PAGE / sizeof hash; i++)
        hash = mix(hash, ((const uint64_t *)start)[i]);
    static const char tag[] = "first page:"; // fingerprintTag in capture/mapped_file.go
    memcpy(out, tag, sizeof tag - 1);
    memcpy(out + sizeof tag - 1, &hash, sizeof hash);
    return sizeof tag - 1 + sizeof hash;
}

size_t describe_module(const struct module *module, char text[MAX_TEXT],
                       uint64_t *build_id_length) {
    size_t used = copy_build_id(module, text);
    if (!used)
        used = copy_fingerprint(module, text);
    *build_id_length = used;
    const char *name = module->name;
    if (!name[0]) // the executable, or the shim when it hides its name from a sanitizer
        name = module->bias == first_library()->l_addr ? shim.command : shim.own_path;
    if (name[0] != '/' && has_slash(name) && !sandboxed()) {
        long length = kernel(SYS_getcwd, text + used, 4000); // with its NUL
        if (length > 0) {
            used += length;
            text[used - 1] = '/';
        }
    }
    size_t length = text_length(name, MAX_TEXT - used);
    memcpy(text + used, name, length);
    return used + length;
}

// Returns the protection that the loader gave an address of a module, or -1.
static int protection_at(uintptr_t address) {
    struct module module;
    struct headers headers =
        find_module(address, &module) ? headers_of(&module) : (struct headers){0};
    for (const ElfW(Phdr) *h = headers.first; h < headers.end; h++)
        if (h->p_type == PT_LOAD &&
            within((struct range){module.bias + h->p_vaddr, h->p_memsz}, address))
            return PROT_READ | (h->p_flags & PF_W ? PROT_WRITE : 0) |
                   (h->p_flags & PF_X ? PROT_EXEC : 0);
    return -1;
}

bool redefine(const struct definition *definitions, size_t count) {
    uintptr_t low = UINTPTR_MAX, high = 0;
    for (const struct definition *d = definitions; d < definitions + count; d++) {
        low = (uintptr_t)d->symbol < low ? (uintptr_t)d->symbol : low;
        high = (uintptr_t)(d->symbol + 1) > high ? (uintptr_t)(d->symbol + 1) : high;
    }
    int protection = count ? protection_at(low) : -1;
    low &= -auxiliary_value(AT_PAGESZ);
    // Code may share these pages, so they stay executable throughout if they were.
    if (protection < 0 || kernel(SYS_mprotect, low, high - low, protection | PROT_WRITE) != 0)
        return false;
    for (const struct definition *d = definitions; d < definitions + count; d++) {
        d->symbol->st_info = ELF64_ST_INFO(ELF64_ST_BIND(d->symbol->st_info), STT_FUNC);
        // The loader passes over a symbol whose value is zero.
        d->symbol->st_value = d->address ? (uintptr_t)d->address - d->library->l_addr : 0;
    }
    kernel(SYS_mprotect, low, high - low, protection);
    return true;
}
