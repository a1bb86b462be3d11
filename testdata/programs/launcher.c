// launcher HOW PROGRAM: runs a program in one of the many ways there are, and prints how that went.
#include "marker.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <spawn.h>
#include <sys/syscall.h>

typedef __typeof__(posix_spawn) spawn_t;

#ifdef PIDFD_LIBRARY
// Stands in for glibc 2.39. Its "descriptor" is the pid.
int pidfd_spawn(int *child, const char *path, void *actions, void *attributes, char **argv,
                char **envp) {
    spawn_t *unwrapped = dlsym(RTLD_NEXT, "posix_spawn");
    return unwrapped(child, path, actions, attributes, argv, envp);
}
pid_t pidfd_getpid(int child) { return child; }
#else
extern spawn_t pidfd_spawn __attribute__((weak));
#if defined(__x86_64__)
spawn_t old_posix_spawn;
__asm__(".symver old_posix_spawn, posix_spawn@GLIBC_2.2.5");
#else
#define old_posix_spawn posix_spawn
#endif

static const char *how;
static char *arguments[2];

static int is(const char *name) { return strcmp(how, name) == 0; }

static void *exec_from_thread(void *unused) {
    mark(1);
    execv(arguments[0], arguments);
    return unused;
}

static void become_program(void) {
    char *path = arguments[0], *name = strrchr(path, '/') + 1,
         *directory = strndup(path, name - path);
    if (is("execve"))
        execve(path, arguments, environ);
    else if (is("execvp") && setenv("PATH", directory, 1) == 0)
        execvp(name, arguments);
    else if (is("relative") && chdir(directory) == 0)
        execl(name, name, NULL);
    else if (is("fexecve"))
        fexecve(open(path, O_RDONLY), arguments, environ);
#if __GLIBC_PREREQ(2, 34)
    else if (is("execveat"))
        execveat(open(directory, O_PATH), name, arguments, environ, 0);
#endif
    else if (is("raw-execveat") || is("execveat"))
        syscall(SYS_execveat, open(directory, O_PATH), name, arguments, environ, 0);
    else if (is("raw-execve"))
        syscall(SYS_execve, path, arguments, environ);
    else if (is("thread"))
        run_threads(1, exec_from_thread);
    _exit(98);
}

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    how = argv[1], arguments[0] = argv[2];
    pid_t child = 0;
    int error = 0, status = 0;
    if (is("has-pidfd_spawn"))
        printf("%d %d\n", pidfd_spawn != NULL, dlsym(RTLD_DEFAULT, "pidfd_spawn") != NULL);
    else if (is("system"))
        status = system(argv[2]);
    else if (is("system-as-nobody") && setuid(65534) == 0)
        status = system(argv[2]);
    else if (is("posix_spawn") || is("old-posix_spawn"))
        error = (is("posix_spawn") ? posix_spawn : old_posix_spawn)(&child, argv[2], NULL, NULL,
                                                                    arguments, environ);
    else if (is("pidfd_spawn"))
        error = pidfd_spawn(&child, argv[2], NULL, NULL, arguments, environ);
    else if ((child = fork()) == 0)
        become_program();
    EXPECT(!child || error || waitpid(child, &status, 0) == child);
    printf("error %d, status %#x\n", error, status);
}
#endif
