// server: a pool of threads answers requests over socket pairs, and fragments its heap as servers
// do. A request is parsed into many pieces, all freed once it is answered, but for a few that go
// into a cache. Each thread's turn for a very large request comes now and then.
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { THREADS = 8, REQUESTS = 400, SMALL = 1000, LARGE = 24000, CACHED = 4096 };

static void *cache[CACHED];
static unsigned entries;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

__attribute__((noinline)) static void remember(const char *piece) {
    char *entry = memcpy(malloc(1500), piece, 200);
    pthread_mutex_lock(&lock);
    free(cache[entries % CACHED]);
    cache[entries++ % CACHED] = entry;
    pthread_mutex_unlock(&lock);
}

__attribute__((noinline)) static uint32_t answer(uint32_t count) {
    char **pieces = malloc(count * sizeof *pieces);
    uint32_t sum = 0;
    for (uint32_t i = 0; i < count; i++) {
        size_t size = 200 + i * 7919 % 1800;
        pieces[i] = memset(malloc(size), i, size);
        for (size_t j = 0; j < size; j += 2)
            sum = sum * 31 + pieces[i][j];
        if (i % 1000 == 999)
            remember(pieces[i]);
    }
    for (uint32_t i = 0; i < count; i++)
        free(pieces[i]);
    free(pieces);
    return sum;
}

static void *serve(void *argument) {
    int connection = (intptr_t)argument;
    for (uint32_t message; read(connection, &message, sizeof message) == sizeof message;) {
        message = answer(message);
        if (write(connection, &message, sizeof message) < 0)
            break;
    }
    return NULL;
}

int main(void) {
    int ends[THREADS][2];
    for (int i = 0; i < THREADS; i++) {
        pthread_t thread;
        if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends[i]) != 0 ||
            pthread_create(&thread, NULL, serve, (void *)(intptr_t)ends[i][1]) != 0)
            return 1;
    }
    for (int i = 0; i < REQUESTS; i++) {
        uint32_t message = i % 13 ? SMALL : LARGE;
        int connection = ends[i % THREADS][0];
        if (write(connection, &message, sizeof message) < 0 ||
            read(connection, &message, sizeof message) < 0)
            return 1;
    }
    usleep(300000);
}
