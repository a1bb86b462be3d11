// Start-up: find the real allocator, map the recorder's memory, and say who we are.
#include "start.h"
#include "identity.h"
#include "modules.h"
#include "record.h"
#include "ring.h"

#include <fcntl.h>
#include <sys/stat.h>

const char *const allocator_names[] = {
    "malloc",        "calloc",         "realloc", "free",    "memalign",
    "aligned_alloc", "posix_memalign", "valloc",  "pvalloc",
};

static struct range range_around(const void *address) {
    struct module module;
    return find_module((uintptr_t)address, &module) ? module.range : (struct range){0, 0};
}

// A sanitizer goes by who called it: to name them in its reports, and to excuse the loader's blocks
// from its search for leaks. So it gets every call straight from the program.
static void stand_aside(void) {
    // AddressSanitizer stops a program in which a library with a name comes before its own, lest
    // that library keep calls from it. We keep none.
    own_library()->l_name = "";
    shim.sanitized = true;
}

static void find_allocator(void) {
    struct definition foreign = {0};
    for (size_t i = 0; i < COUNT(allocator_names); i++) {
        struct definition next = find_next(allocator_names[i]);
        ((void **)&shim.next)[i] = next.address;
        if (!foreign.address && next.address != find_in_glibc(allocator_names[i]).address)
            foreign = next;
    }
    if (!shim.own_path && own_library())
        shim.own_path = own_library()->l_name;
    find_loader_calls();
    if (foreign.address && find_in(foreign.library, "__sanitizer_get_allocated_size").address) {
        stand_aside();
        return;
    }
    shim.on_glibc = !foreign.address;
    if (foreign.address) {
        shim.allocator = range_around(foreign.address);
        shim.self = range_around(start);
    }
    shim.real = shim.next;
}

static struct shared *map_shared(void) {
    // The environment is read from where the kernel put it, as libc has yet to set `environ`.
    const char *path = find_variable(first_environment(), RINGS_VARIABLE);
    if (!path)
        return NULL;
    ino_t inode = read_number(&path);
    // If the recorder is gone, the path may lead to some other process's file.
    struct stat status = {0};
    if (*path++ != ':' || kernel(SYS_newfstatat, AT_FDCWD, path, &status) != 0 ||
        status.st_ino != inode || status.st_size != sizeof(struct shared))
        return NULL;
    long file = kernel(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC);
    if (file < 0)
        return NULL;
    memcpy(shim.rings_path, path, text_length(path, sizeof shim.rings_path - 1));
    return map_rings(file, NULL);
}

// Fills shim.command, and returns its length.
static size_t find_command(void) {
    enum { LONGEST_PATH = 4095 };
    char *command = shim.command;
    const char *loaded = (const char *)auxiliary_value(AT_EXECFN);
    long length;
    if (loaded && !auxiliary_value(AT_BASE)) { // `ld.so ./app`: the kernel ran only the loader
        length = text_length(loaded, LONGEST_PATH);
        memcpy(command, loaded, length);
    } else {
        length = kernel(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", command, LONGEST_PATH);
    }
    size_t used = length > 0 ? length + 1 : 1;
    for (char **argument = first_arguments(); *argument && used < MAX_TEXT; argument++) {
        size_t size = text_length(*argument, MAX_TEXT - used - 1);
        memcpy(command + used, *argument, size);
        used += size + 1;
    }
    return used;
}

static void *find_vdso_clock(void) {
#if defined(__x86_64__)
    return find_first("__vdso_clock_gettime").address;
#else
    return find_first("__kernel_clock_gettime").address;
#endif
}

static bool python_uses_malloc(void) {
    const char *value = find_variable(first_environment(), "PYTHONMALLOC=");
    return value && after_prefix(value, "malloc");
}

static void connect_to_recorder(void) {
    struct shared *shared = map_shared();
    if (!shared || shared->control.version != PROTOCOL_VERSION || !start_identity())
        return;
    size_t command_length = find_command();
    shim.loader = range_around((void *)loader_address());
    shim.clock_gettime = find_vdso_clock();
    use_rings(shared);
    uint64_t pools_off = python_uses_malloc();
    record_text(RECORD_COMMAND, &pools_off, 1, shim.command, command_length);
}

// There is one thread here. The shim is linked to be initialised before every other library, and if
// another has taken that place, making a thread calls calloc first.
void start(void) {
    static bool started;
    if (likely(started))
        return;
    find_allocator();
    started = true;
    if (loaded_by_glibc())
        connect_to_recorder();
}

__attribute__((constructor)) static void construct(void) { start(); }
