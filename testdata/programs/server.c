// Answers each line of input, a number, by making that many markers. It holds a block across
// requests, so a window sees blocks from before it freed.
#include "marker.h"

int main(void) {
    void *held = NULL;
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    for (long count; scanf("%ld", &count) == 1; puts("done")) {
        free(held);
        held = keep(malloc(64));
        for (unsigned seed = count; count > 0; count--)
            mark(1), free(keep(malloc(1000 + rand_r(&seed) % 5000)));
    }
}
