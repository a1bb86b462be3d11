// loop THREADS CALLS [wait]: each thread keeps 64 blocks and replaces them in turn, a few frames
// deep. With `wait`, it first waits for its input to end.
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

static long rounds;

__attribute__((noinline)) static char *make_block(size_t size) {
    char *block = malloc(size);
    block[0] = 1;
    return block;
}

__attribute__((noinline)) static void replace_block(char *volatile *place, size_t size) {
    free(*place);
    *place = make_block(size);
}

static void *work(void *unused) {
    char *volatile held[64] = {0};
    for (long i = 0; i < rounds; i++)
        replace_block(&held[i % 64], 16 + i * 7 % 31 * 16);
    for (int i = 0; i < 64; i++)
        free(held[i]);
    return unused;
}

int main(int argc, char **argv) {
    int count = argc >= 3 ? atoi(argv[1]) : 0;
    if (count < 1 || count > 1000)
        return 2;
    if (argc > 3 && read(0, &(char){0}, 1) < 0)
        return 2;
    rounds = atol(argv[2]) / 2 / count;
    pthread_t threads[1000];
    for (int i = 1; i < count; i++)
        pthread_create(&threads[i], NULL, work, NULL);
    work(NULL);
    for (int i = 1; i < count; i++)
        pthread_join(threads[i], NULL);
}
