// scribble FROM TO: a wild write over that part of the recorder's shared memory, between markers.
#include "marker.h"

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    mark(1000);
    char line[500], *start = NULL;
    for (FILE *maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);)
        if (strstr(line, "heaptape-rings"))
            sscanf(line, "%p", (void **)&start);
    unsigned seed = 1;
    for (int round = 0; round < 3; round++, mark(100000))
        for (long i = atol(argv[1]); start && i < atol(argv[2]); i++)
            start[i] = rand_r(&seed);
    puts("survived");
}
