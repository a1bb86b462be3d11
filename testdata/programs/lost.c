// Plants the leak, or the blocks that only look like one, that its argument names. Each block has a
// size of its own, so the totals say which were found.
#include "marker.h"

#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <sys/mman.h>

struct node {
    struct node *next;
};

void *volatile global;
static __thread void *volatile thread_local;
static sem_t ready;

NOINLINE static struct node *make(size_t size, struct node *next) {
    struct node *node = keep(malloc(size));
    node->next = next;
    return keep(node);
}

NOINLINE static struct node *make_head(size_t size, struct node *next) {
    return keep(make(size, next));
}

// A call leaves its words on the stack, where any of the tools may find them.
NOINLINE static void wipe_stack(void) {
    char words[1 << 14];
    memset(keep(words), 0, sizeof words);
}

static void *on_its_stack(void *unused) {
    void *volatile block = make(100, NULL);
    sem_post(&ready);
    while (block)
        pause();
    return unused;
}

static void *in_its_tls(void *unused) {
    thread_local = make(100, NULL);
    sem_post(&ready);
    for (;;)
        pause();
    return unused;
}

static void *in_a_register(void *unused) {
#if defined(__x86_64__)
    static volatile uintptr_t hidden;
    hidden = ~(uintptr_t)make(100, NULL);
    wipe_stack();
    __asm__ volatile("mov %0, %%r15; not %%r15; lock incl (%1); 1: pause; jmp 1b"
                     :
                     : "r"(hidden), "r"(&ready)
                     : "r15", "memory");
#endif
    return unused;
}

static void *leaks_and_ends(void *unused) {
    void *volatile block = make(100, NULL);
    return block ? unused : NULL;
}

static void *exits(void *unused) {
    exit(0);
    return unused;
}

static void hold(void *(*holder)(void *)) {
    pthread_t thread;
    EXPECT(pthread_create(&thread, NULL, holder, NULL) == 0);
    while (sem_trywait(&ready) != 0)
        usleep(1000);
}

#define CASE(name) if (strcmp(what, name) == 0)

NOINLINE static void plant(const char *what) {
    CASE("plain") { make(100, NULL); }
    CASE("before the top") { make(24, NULL); }
    CASE("list") { make_head(100, make(200, make(400, NULL))); }
    CASE("cycle") {
        struct node *first = make(100, NULL);
        first->next = make(100, make(100, first));
    }
    CASE("parent freed") {
        void **parent = keep(calloc(8, sizeof *parent));
        parent[5] = make(100, NULL);
        free(keep(parent));
        global = malloc(8 * sizeof *parent); // the same place, never written
    }
    CASE("large") { make(1 << 20, make(100, NULL)); }
    CASE("global") { global = make_head(100, make(200, NULL)); }
    CASE("interior") { global = (char *)make(100, NULL) + 50; }
    CASE("own tls") { thread_local = make(100, NULL); }
    CASE("tls") { hold(in_its_tls); }
    CASE("stack") { hold(on_its_stack); }
    CASE("register") { hold(in_a_register); }
    CASE("ended thread") { run_threads(1, leaks_and_ends); }
    CASE("mapping") {
        void **page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        page[7] = make(100, NULL);
    }
    CASE("caller of exit") {
        void *volatile block = make(100, NULL);
        exit(!block);
    }
    CASE("exit on a thread") {
        void *volatile block = make(100, NULL);
        run_threads(!!block, exits);
    }
    CASE("fork") {
        global = make(100, NULL);
        pid_t child = fork();
        if (child != 0)
            return expect_success(child);
        ((struct node *)global)->next = make(200, NULL);
        make(400, NULL);
        exit(0);
    }
    CASE("killed") {
        global = make(100, NULL);
        raise(SIGKILL);
    }
}

// With "serve", each line of input loses 48 bytes, and puts 64 on a list that began before it.
int main(int count, char **arguments) {
    EXPECT(count == 2 && sem_init(&ready, 0, 0) == 0);
    const char *what = arguments[1];
    setvbuf(stdout, NULL, _IOLBF, 0);
    CASE("serve") { global = make_head(32, NULL); }
    puts("ready");
    plant(what);
    CASE("serve") {
        for (long times; scanf("%ld", &times) == 1; puts("done")) {
            for (struct node *head = global; times > 0; times--) {
                free(make_head(500, make(48, NULL)));
                head->next = make(64, head->next);
            }
            wipe_stack();
        }
    }
    CASE("_exit") {
        plant("plain");
        wipe_stack();
        _exit(0);
    }
    return 0;
}
