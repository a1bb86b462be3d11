// Starts itself by every means, after an exec that fails. Each start makes one marker.
#include "marker.h"

#include <errno.h>
#include <spawn.h>

int main(int argc, char **argv) {
    mark(1);
    if (argc > 1)
        return strcmp(argv[1], "child");
    char *child_argv[] = {argv[0], "child", NULL};
    EXPECT(execv("/no/such/program", child_argv) == -1 && errno == ENOENT);
    pid_t child;
    EXPECT(posix_spawn(&child, argv[0], NULL, NULL, child_argv, environ) == 0);
    expect_success(child);
    if ((child = vfork()) == 0)
        execv(argv[0], child_argv), _exit(1);
    expect_success(child);
    if ((child = vfork()) == 0)
        execv("/no/such/program", child_argv), _exit(0);
    expect_success(child);
    if ((child = fork()) == 0)
        execle(argv[0], argv[0], "child", NULL, environ), _exit(1);
    expect_success(child);
    mark(1);
    execl(argv[0], argv[0], "child", NULL);
    return 1;
}
