// Cuts its arguments short, as a server does when it sets its title, and then allocates in a child.
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv) {
    void *volatile block = malloc(100);
    for (int i = 1; i < argc; i += 2)
        argv[i] = NULL;
    if (fork() == 0) {
        block = malloc(100);
        _exit(block == NULL);
    }
    int status;
    return wait(&status) < 0 || status != 0;
}
