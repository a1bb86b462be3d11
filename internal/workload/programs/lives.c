// lives threads|processes|calls COUNT: serves requests one after another, each in a thread or a
// process of its own, or all in the first thread until that many calls have been made.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { CALLS_PER_REQUEST = 40 };

// Each step is a call site of its own.
#define STEP(size)                                                                                 \
    block = malloc(size);                                                                          \
    free(block)
#define FIVE_STEPS(size)                                                                           \
    STEP(size);                                                                                    \
    STEP(size + 1);                                                                                \
    STEP(size + 2);                                                                                \
    STEP(size + 3);                                                                                \
    STEP(size + 4)

static void *serve(void *unused) {
    void *volatile block;
    FIVE_STEPS(20);
    FIVE_STEPS(30);
    FIVE_STEPS(40);
    FIVE_STEPS(70);
    return unused;
}

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    for (long left = atol(argv[2]); left > 0; left--) {
        pthread_t thread;
        if (strcmp(argv[1], "threads") == 0) {
            pthread_create(&thread, NULL, serve, NULL);
            pthread_join(thread, NULL);
        } else if (strcmp(argv[1], "processes") != 0) {
            serve(NULL);
            left -= CALLS_PER_REQUEST - 1;
        } else if (fork() == 0) {
            _exit(serve(NULL) != NULL);
        } else {
            wait(NULL);
        }
    }
}
