// This may run in a vfork child or a signal handler, so it changes nothing and uses little stack.
#include "launch.h"
#include "sandbox.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

// Adds a part to launch->path, with a slash between, as far as there is room.
static void extend_path(struct launch *launch, const char *part, size_t length) {
    size_t used = text_length(launch->path, sizeof launch->path), most = sizeof launch->path - 1;
    if (used && length && used < most)
        launch->path[used++] = '/';
    length = length < most - used ? length : most - used;
    memcpy(launch->path + used, part, length);
    launch->path[used + length] = 0;
}

// Sets launch->path to a name's first `length` bytes, made absolute.
static void set_path(struct launch *launch, int directory, const char *name, size_t length) {
    long used = 0;
    if (name[0] != '/' && directory >= 0) {
        char link[40] = "/proc/self/fd/";
        write_number(link + text_length(link, sizeof link), directory);
        used = kernel(SYS_readlinkat, AT_FDCWD, link, launch->path, sizeof launch->path - 1);
    } else if (name[0] != '/') {
        used = kernel(SYS_getcwd, launch->path, sizeof launch->path) - 1;
    }
    launch->path[used > 0 ? used : 0] = 0;
    extend_path(launch, name, length);
}

static bool is_program(const char *path) {
    struct stat status = {0};
    return kernel(SYS_newfstatat, AT_FDCWD, path, &status) == 0 && S_ISREG(status.st_mode) &&
           status.st_mode & 0111;
}

static size_t length_before(const char *text, const char *separators) {
    size_t length = 0;
    for (; text[length]; length++)
        for (const char *separator = separators; *separator; separator++)
            if (text[length] == *separator)
                return length;
    return length;
}

static void search_path(struct launch *launch, const char *name) {
    const char *directories = find_variable(current_environment(), "PATH=") ?: "/bin:/usr/bin";
    for (bool more = true; more;) {
        size_t length = length_before(directories, ":");
        set_path(launch, AT_FDCWD, directories, length);
        extend_path(launch, name, text_length(name, SIZE_MAX));
        if (is_program(launch->path))
            return;
        more = directories[length];
        directories += length + 1;
    }
}

#if defined(__x86_64__)
enum { OUR_MACHINE = EM_X86_64 };
#else
enum { OUR_MACHINE = EM_AARCH64 };
#endif

// Follows #! lines, and says whether they end at a program whose loader cannot load the shim.
static bool is_foreign(struct launch *launch) {
    for (int depth = 0; depth < 4 && is_program(launch->path); depth++) {
        union {
            Elf64_Ehdr elf;
            char text[256];
        } start = {.text = {0}};
        long file = kernel(SYS_openat, AT_FDCWD, launch->path, O_RDONLY | O_CLOEXEC);
        if (file < 0)
            return false;
        kernel(SYS_read, file, start.text, sizeof start.text - 1);
        kernel(SYS_close, file);
        if (after_prefix(start.text, ELFMAG))
            return start.elf.e_ident[EI_CLASS] != ELFCLASS64 || start.elf.e_machine != OUR_MACHINE;
        const char *interpreter = after_prefix(start.text, "#!");
        if (!interpreter)
            return false;
        while (*interpreter == ' ' || *interpreter == '\t')
            interpreter++;
        set_path(launch, AT_FDCWD, interpreter, length_before(interpreter, " \t\n"));
    }
    return false;
}

// Returns where the shim's path is in an entry of the environment, if that is LD_PRELOAD.
static char *find_shim(const char *entry) {
    const char *list = after_prefix(entry, "LD_PRELOAD=");
    for (; list && *list && shim.own_path; list += *list != 0) {
        const char *end = list + length_before(list, " :");
        if (after_prefix(list, shim.own_path) == end)
            return (char *)list;
        list = end;
    }
    return NULL;
}

static bool preloads_shim(char *const *environment) {
    for (; environment && *environment; environment++)
        if (find_shim(*environment))
            return true;
    return false;
}

// access goes by the real user, without the capabilities that exec is about to drop.
static long try_access(const char *path, int mode) {
    return kernel(SYS_faccessat, AT_FDCWD, path, mode);
}

static enum obstacle what_stops_loading(struct launch *launch) {
    if (is_foreign(launch))
        return OBSTACLE_ARCHITECTURE;
    long error = shim.own_path ? try_access(shim.own_path, R_OK) : 0;
    if (error == -EACCES)
        return OBSTACLE_USER;
    return error == -ENOENT ? OBSTACLE_ROOT : NO_OBSTACLE;
}

static enum obstacle what_stops_connecting(void) {
    long error = shim.shared ? try_access(shim.rings_path, R_OK | W_OK) : 0;
    if (error == -EACCES || error == -EPERM)
        return OBSTACLE_USER;
    return error == -ENOENT ? OBSTACLE_PROC : NO_OBSTACLE;
}

static bool has_address_limit(void) {
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    kernel(SYS_prlimit64, 0, RLIMIT_AS, 0, &limit);
    return limit.rlim_cur != RLIM_INFINITY;
}

void inspect(struct launch *launch, int where, const char *name, char *const *environment) {
    launch->path[0] = 0;
    if (sandboxed()) {
        extend_path(launch, name ?: "", name ? text_length(name, sizeof launch->path) : 0);
        launch->obstacle = filter_may_kill() ? OBSTACLE_FILTER : NO_OBSTACLE;
    } else {
        if (try_access(name, F_OK) == -EFAULT) // the real call is to fail, and not we to crash
            name = "";
        if (where == ON_PATH && !has_slash(name))
            search_path(launch, name);
        else
            set_path(launch, where, name, text_length(name, SIZE_MAX));
        launch->obstacle = what_stops_loading(launch);
    }
    bool preloads = preloads_shim(environment);
    launch->harmful = launch->obstacle && preloads;
    if (!launch->obstacle && !sandboxed())
        launch->obstacle = what_stops_connecting();
    if (!launch->obstacle && !(preloads && find_variable(environment, RINGS_VARIABLE)))
        launch->obstacle = OBSTACLE_ENVIRONMENT;
    if (!launch->obstacle && !sandboxed() && has_address_limit())
        launch->obstacle = OBSTACLE_ADDRESS_LIMIT;
}

void remove_shim(char *const *environment) {
    for (; *environment; environment++) {
        for (char *to; (to = find_shim(*environment));) {
            const char *rest = after_prefix(to, shim.own_path);
            rest += *rest != 0;                                // past the separator
            memcpy(to, rest, text_length(rest, SIZE_MAX) + 1); // ours copies forwards
        }
    }
}

size_t copy_size(char *const *environment) {
    size_t size = sizeof(char *);
    for (; *environment; environment++)
        size += sizeof(char *) +
                (find_shim(*environment) ? text_length(*environment, SIZE_MAX) + 1 : 0);
    return size;
}

char *const *copy_without_shim(char *const *environment, void *room) {
    char **copy = room, *text = (char *)room + copy_size(environment);
    for (; *environment; environment++, copy++) {
        *copy = *environment;
        if (find_shim(*copy)) {
            size_t size = text_length(*copy, SIZE_MAX) + 1;
            text -= size;
            *copy = memcpy(text, *copy, size);
        }
    }
    *copy = NULL;
    remove_shim(room);
    return room;
}
