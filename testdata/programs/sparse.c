// Asks for 1 GiB, writes 24 MiB at its start and 8 MiB at its end, and rests.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(void) {
    char *block = malloc(1 << 30);
    memset(block, 1, 24 << 20);
    memset(block + (1 << 30) - (8 << 20), 1, 8 << 20);
    usleep(1500000);
    free(block);
}
