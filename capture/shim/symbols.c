// Reads the loader's list of libraries and their dynamic symbol tables. The formats are those of
// the ELF gABI's "Dynamic Linking" and the Linux Standard Base's "Symbol Versioning".
#include "symbols.h"

#pragma weak _r_debug
extern struct r_debug *_dl_debug_addr __attribute__((weak)); // musl's name for it

static const struct r_debug *loader_state(void) {
    if (&_r_debug)
        return &_r_debug;
    return &_dl_debug_addr ? _dl_debug_addr : NULL;
}

uintptr_t loader_address(void) { return loader_state() ? loader_state()->r_brk : 0; }

struct link_map *first_library(void) {
    return loader_state() ? loader_state()->r_map : NULL;
}

// Where the list ended when the shim started. What dlopen adds later may go away again.
static struct link_map *_Atomic last_library;

struct link_map *next_library(const struct link_map *library) {
    if (!peek(last_library)) {
        struct link_map *last = first_library();
        while (last->l_next)
            last = last->l_next;
        last_library = last;
    }
    return library == peek(last_library) ? NULL : library->l_next;
}

struct link_map *own_library(void) {
    struct link_map *library = first_library();
    while (library && library->l_ld != _DYNAMIC)
        library = next_library(library);
    return library;
}

struct tables {
    ElfW(Sym) * symbols;
    const char *names;
    const uint32_t *hash, *gnu_hash;
    const uint16_t *versions; // of each symbol
    const char *versions_defined, *versions_needed;
};

static struct tables tables_of(const struct link_map *library) {
    struct tables t = {0};
    for (const ElfW(Dyn) *entry = library->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        // Loaders add the library's address to some of these entries, and not to others.
        uintptr_t value = entry->d_un.d_ptr;
        void *table = (void *)(value < library->l_addr ? value + library->l_addr : value);
        switch (entry->d_tag) {
        case DT_SYMTAB:
            t.symbols = table;
            break;
        case DT_STRTAB:
            t.names = table;
            break;
        case DT_HASH:
            t.hash = table;
            break;
        case DT_GNU_HASH:
            t.gnu_hash = table;
            break;
        case DT_VERSYM:
            t.versions = table;
            break;
        case DT_VERDEF:
            t.versions_defined = table;
            break;
        case DT_VERNEED:
            t.versions_needed = table;
            break;
        }
    }
    return t;
}

enum { NOT_THE_DEFAULT = 0x8000 }; // in a symbol's version

// Returns NULL for a symbol that has no version.
static const char *version_of(const struct tables *t, uint32_t index) {
    uint16_t number = t->versions ? t->versions[index] & ~NOT_THE_DEFAULT : 0;
    for (const char *at = t->versions_defined; at && number > VER_NDX_GLOBAL;) {
        const ElfW(Verdef) *version = (const ElfW(Verdef) *)at;
        if (version->vd_ndx == number)
            return t->names + ((const ElfW(Verdaux) *)(at + version->vd_aux))->vda_name;
        at = version->vd_next ? at + version->vd_next : NULL;
    }
    return NULL;
}

static bool program_needs(const char *version) {
    struct tables t = tables_of(first_library());
    for (const char *at = t.versions_needed; at;) {
        const ElfW(Verneed) *library = (const ElfW(Verneed) *)at;
        const char *item = at + library->vn_aux;
        for (int i = 0; i < library->vn_cnt; i++) {
            const ElfW(Vernaux) *need = (const ElfW(Vernaux) *)item;
            if (same_text(t.names + need->vna_name, version))
                return true;
            item += need->vna_next;
        }
        at = library->vn_next ? at + library->vn_next : NULL;
    }
    return false;
}

// A reference with a version is met by that version, default or not, and by a symbol with none. An
// allocator with versions of its own meets it too, if the program was linked against those.
static bool meets(const struct tables *t, uint32_t index, const char *name, const char *wanted) {
    const ElfW(Sym) *symbol = &t->symbols[index];
    if (symbol->st_shndx == SHN_UNDEF || !symbol->st_value ||
        ELF64_ST_BIND(symbol->st_info) == STB_LOCAL || !same_text(t->names + symbol->st_name, name))
        return false;
    const char *version = version_of(t, index);
    if (!version || (wanted && same_text(version, wanted)))
        return true;
    if (t->versions[index] & NOT_THE_DEFAULT)
        return false;
    return !wanted || (!after_prefix(version, "GLIBC_") && program_needs(version));
}

// Each of these two returns the symbol's index, or zero.

static uint32_t search_gnu_hash(const struct tables *t, const char *name, const char *version) {
    uint32_t hash = 5381;
    for (const char *c = name; *c; c++)
        hash = 33 * hash + (uint8_t)*c;
    uint32_t bucket_count = t->gnu_hash[0], first_hashed = t->gnu_hash[1];
    const uint32_t *buckets = t->gnu_hash + 4 + 2 * t->gnu_hash[2]; // past the Bloom filter
    const uint32_t *hashes = buckets + bucket_count;
    for (uint32_t index = bucket_count ? buckets[hash % bucket_count] : 0; index; index++) {
        uint32_t entry = hashes[index - first_hashed]; // the low bit marks a bucket's last
        if ((entry | 1) == (hash | 1) && meets(t, index, name, version))
            return index;
        if (entry & 1)
            break;
    }
    return 0;
}

static uint32_t search_hash(const struct tables *t, const char *name, const char *version) {
    uint32_t hash = 0;
    for (const char *c = name; *c; c++) {
        hash = (hash << 4) + (uint8_t)*c;
        hash = (hash ^ (hash >> 24 & 0xf0)) & 0x0fffffff;
    }
    uint32_t bucket_count = t->hash[0];
    const uint32_t *buckets = t->hash + 2, *chain = buckets + bucket_count;
    uint32_t index = bucket_count ? buckets[hash % bucket_count] : 0;
    while (index && !meets(t, index, name, version))
        index = chain[index];
    return index;
}

static struct definition find(struct link_map *library, const char *name, const char *version) {
    struct tables t = tables_of(library);
    uint32_t index = 0;
    if (t.gnu_hash)
        index = search_gnu_hash(&t, name, version);
    else if (t.hash)
        index = search_hash(&t, name, version);
    if (!index)
        return (struct definition){0};
    ElfW(Sym) *symbol = &t.symbols[index];
    void *address = (void *)(library->l_addr + symbol->st_value);
    if (ELF64_ST_TYPE(symbol->st_info) == STT_GNU_IFUNC)
        address = ((void *(*)(uintptr_t))address)(auxiliary_value(AT_HWCAP));
    return (struct definition){address, library, symbol};
}

struct definition find_in(struct link_map *library, const char *name) {
    return find(library, name, NULL);
}

static struct definition find_from(struct link_map *library, const char *name,
                                   const char *version) {
    for (; library; library = next_library(library)) {
        struct definition found = find(library, name, version);
        if (found.address)
            return found;
    }
    return (struct definition){0};
}

static const char *version_of_definition(struct definition found) {
    if (!found.address)
        return NULL;
    struct tables t = tables_of(found.library);
    return version_of(&t, found.symbol - t.symbols);
}

struct definition find_in_glibc(const char *name) {
    for (struct link_map *library = first_library(); library; library = next_library(library)) {
        struct definition found = find_in(library, name);
        const char *version = version_of_definition(found);
        if (version && after_prefix(version, "GLIBC_") && library->l_ld != _DYNAMIC)
            return found;
    }
    return (struct definition){0};
}

// A program asks for the version that was glibc's default when it was linked.
static const char *usual_version(const char *name) {
    return version_of_definition(find_in_glibc(name));
}

struct definition find_first(const char *name) {
    return find_from(first_library(), name, usual_version(name));
}

struct definition find_next_version(const char *name, const char *version) {
    struct link_map *own = own_library();
    struct definition found = find_from(own ? next_library(own) : NULL, name, version);
    // libc itself may be preloaded before us.
    return found.address || !version ? found : find_in_glibc(name);
}

struct definition find_next(const char *name) {
    return find_next_version(name, usual_version(name));
}

void *first_address(const char *name) { return find_first(name).address; }

void *next_address(const char *name) { return find_next(name).address; }

void each_import(struct link_map *library, void (*visit)(const char *name)) {
    struct tables t = tables_of(library);
    // DT_HASH gives the number of symbols. DT_GNU_HASH puts the imports before those it covers.
    const uint32_t *header = t.hash ? t.hash : t.gnu_hash;
    for (uint32_t i = 1; header && i < header[1]; i++)
        if (t.symbols[i].st_shndx == SHN_UNDEF)
            visit(t.names + t.symbols[i].st_name);
}
