// attachee [ACTIVITY...]: a process to attach to, which fails if it notices. The first activity has
// the first thread, and each other a thread of its own. With none, the first thread takes commands:
// m marks 100 blocks, p has the plugin mark 3, f has a fork, h hands over to a fork, t has new
// threads, and x execs. It says "ready" once, and "done" after each command.
#include "marker.h"

#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>

static void say(const char *line) { EXPECT(write(1, line, strlen(line)) > 0); }

static void use_plugin(void) {
    void *plugin = dlopen(getenv("PLUGIN"), RTLD_LAZY);
    EXPECT(plugin);
    ((void (*)(void))dlsym(plugin, "enter"))();
    EXPECT(dlclose(plugin) == 0);
}

static void *mark_once(void *unused) { return mark(1), unused; }

static void obey(void) {
    for (char command; read(0, &command, 1) == 1; say("done\n")) {
        if (command == 'm')
            mark(100);
        if (command == 'p')
            use_plugin();
        for (int i = 0; command == 't' && i < 5000; i++)
            run_threads(1, mark_once);
        if (command == 'f') {
            pid_t child = fork();
            if (!child)
                mark(100), _exit(0);
            expect_success(child);
        }
        if (command == 'h' && fork() != 0)
            pause();
        if (command == 'x')
            execl("/proc/self/exe", "attachee", NULL);
    }
    exit(0);
}

static void churn(void) {
    unsigned char *held[64] = {0};
    for (unsigned i = 0;; i++) {
        unsigned char **slot = &held[i * 7 % 64];
        EXPECT(!*slot || **slot == (unsigned char)(i - 64));
        if (i % 3)
            free(*slot), *slot = NULL;
        *slot = keep(realloc(*slot, 1 + i * 31 % 700));
        **slot = i;
        if (i % 1024 == 0)
            usleep(1000);
    }
}

static void load(void) {
    for (;; usleep(300))
        use_plugin();
}

// So many pointers take heaptape many steps to replace. libc's own pointer to malloc comes later.
void (*pointers_to_free[2000])(void *) = {[0 ... 1999] = free};

// Each child has libc allocate, and frees the block itself.
static void breed(void) {
    signal(SIGCHLD, SIG_IGN);
    for (;; usleep(2000)) {
        if (fork() != 0)
            continue;
        for (int i = 0; i < 10; i++, usleep(20000))
            free(keep(strdup(program_invocation_name)));
        _exit(0);
    }
}

static void spawn(void) {
    for (;; usleep(300))
        run_threads(2, mark_once);
}

// Spins with known values in the vector registers, in those that a call may change, in the carry
// flag and in the red zone.
static void registers(void) {
#if defined(__x86_64__)
    for (uint64_t seed = 1;; seed++) {
        uint64_t in[4] = {seed, ~seed, seed << 9, seed * 77}, out[4], lost;
        __asm__ volatile(
            "vmovdqu %[in], %%ymm0; vmovdqa %%ymm0, %%ymm15\n"
            "lea -256(%%rsp), %%rsp; mov %[seed], -128(%%rsp)\n"
            ".irp r, rax, rdx, rsi, rdi, r8, r9, r10, r11; mov %[seed], %%\\r; .endr\n"
            "mov $1000000, %%ecx; stc\n"
            "1: dec %%ecx; jnz 1b\n"
            "setnc %%cl; xor -128(%%rsp), %%rax; or %%rax, %%rcx\n"
            ".irp r, rdx, rsi, rdi, r8, r9, r10, r11; xor %[seed], %%\\r; or %%\\r, %%rcx; .endr\n"
            "lea 256(%%rsp), %%rsp; vandpd %%ymm0, %%ymm15, %%ymm0; vmovdqu %%ymm0, %[out]"
            : [out] "=m"(out), "=&c"(lost)
            : [in] "m"(in), [seed] "b"(seed)
            : "rax", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "xmm0", "xmm15", "cc");
        sigset_t blocked;
        pthread_sigmask(SIG_BLOCK, NULL, &blocked);
        EXPECT(!lost && !memcmp(in, out, sizeof in) && !sigismember(&blocked, SIGUSR2));
    }
#endif
}

// Each of these three fails with EINTR for a mere stop.

static void epoll(void) {
    for (int set = epoll_create1(0);;)
        EXPECT(epoll_wait(set, &(struct epoll_event){0}, 1, 500) == 0);
}

static void sigwait_timed(void) {
    sigset_t none;
    for (sigemptyset(&none);;)
        EXPECT(sigtimedwait(&none, NULL, &(struct timespec){1, 0}) < 0 && errno == EAGAIN);
}

static void receive(void) {
    int ends[2];
    socketpair(AF_UNIX, SOCK_STREAM, 0, ends);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){1, 0}, sizeof(struct timeval));
    for (char byte;;)
        EXPECT(recv(ends[0], &byte, 1, 0) < 0 && errno == EAGAIN);
}

static void nap(void) {
    for (;;)
        EXPECT(nanosleep(&(struct timespec){1, 0}, NULL) == 0);
}

// A stop would make this write come back short.
static void stuck(void) {
    static char much[1 << 20];
    int ends[2];
    EXPECT(pipe(ends) == 0 && write(ends[1], much, sizeof much) == sizeof much);
}

// FILTER is "kill" or "refuse", for memfd_create, or "other" to kill for a call that heaptape never
// makes.
static void install_filter(const char *how) {
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, *how == 'o' ? SYS_reboot : SYS_memfd_create, 0, 1),
        BPF_STMT(BPF_RET | BPF_K,
                 *how == 'r' ? SECCOMP_RET_ERRNO | EPERM : SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    EXPECT(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code}) == 0);
}

static void *perform(void *name) {
    static const struct {
        const char *name;
        void (*run)(void);
    } activities[] = {
        {"obey", obey},           {"churn", churn}, {"load", load},  {"spawn", spawn},
        {"registers", registers}, {"epoll", epoll}, {"nap", nap},    {"sigwait", sigwait_timed},
        {"receive", receive},     {"stuck", stuck}, {"breed", breed}};
    for (size_t i = 0; i < sizeof activities / sizeof *activities; i++)
        if (!strcmp(name, activities[i].name))
            activities[i].run();
    _exit(98);
}

int main(int argc, char **argv) {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY, 0, 0, 0); // for Yama
    if (getenv("FILTER"))
        install_filter(getenv("FILTER"));
    for (int i = 2; i < argc; i++)
        pthread_create(&(pthread_t){0}, NULL, perform, argv[i]);
    keep((void *)&malloc); // which gives malloc an address in a program that is not
                           // position-independent
    say("ready\n");
    perform(argc > 1 ? argv[1] : (char *)"obey");
}
