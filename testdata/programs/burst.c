// burst large|small: takes 300 MB in 0.3 s, untouched or touched, and then kills its process group,
// as the kernel kills a container that has run out of memory.
#include "marker.h"

#include <signal.h>

int main(int argc, char **argv) {
    EXPECT(argc == 2);
    for (int i = 0; i < 300; i++, usleep(1000)) {
        if (strcmp(argv[1], "large") == 0)
            keep(malloc(1000000));
        else
            for (int j = 0; j < 1000; j++)
                keep(malloc(1000));
    }
    kill(0, SIGKILL);
}
