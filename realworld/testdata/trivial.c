// Makes a few heap calls, and takes the locks of libc that most programs do. A lock that was left
// in a bad state before main shows only when it is next taken.
#include <dlfcn.h>
#include <errno.h>
#include <libintl.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static void say_goodbye(void) { puts("exit ran"); }

static void take_locks(void) {
    puts(setlocale(LC_ALL, "") ? "locale set" : "no such locale");
    bindtextdomain("trivial", ".");
    textdomain("trivial");
    puts(strerror(ENOENT));
    puts(dlerror() ? "a loader error was pending" : "no loader error");
    puts(dlopen("libm.so.6", RTLD_NOW) ? "libm loaded" : "no libm");
    setenv("TZ", "UTC", 1);
    tzset();
}

int main(void) {
    char *text = strdup("main ran");
    puts(text);
    free(text);

    take_locks();
    take_locks(); // a lock that was released once too often can be taken once more
    atexit(say_goodbye);

    fflush(stdout);
    if (fork() == 0)
        _exit(0);
    int status = 1;
    wait(&status);
    return status != 0;
}
