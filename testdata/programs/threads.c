// threads WAVES THREADS MARKERS: waves of threads that are all alive at once. Each also makes a
// marker in every round of key destructors, and has the smallest stack there is.
#include "marker.h"

#include <limits.h>

static pthread_barrier_t together;
static pthread_key_t key;
static long markers;

static void destroy(void *value) { mark(1), pthread_setspecific(key, value); }

static void *work(void *unused) {
    pthread_setspecific(key, &key);
    mark(markers);
    pthread_setname_np(pthread_self(), "worker");
    pthread_barrier_wait(&together);
    return unused;
}

int main(int argc, char **argv) {
    EXPECT(argc == 4);
    int count = atoi(argv[2]);
    markers = atol(argv[3]);
    pthread_key_create(&key, destroy);
    pthread_barrier_init(&together, NULL, count);
    pthread_attr_t small;
    pthread_attr_init(&small);
    EXPECT(pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN) == 0);
    pthread_t *threads = calloc(count, sizeof *threads);
    for (int wave = atoi(argv[1]); wave > 0; wave--) {
        for (int i = 0; i < count; i++)
            EXPECT(pthread_create(&threads[i], &small, work, NULL) == 0);
        for (int i = 0; i < count; i++)
            pthread_join(threads[i], NULL);
    }
}
