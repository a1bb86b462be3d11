// Closes every descriptor, reuses their numbers, changes directory and user, and daemonises.
#include "marker.h"

#include <sys/mman.h>
#include <sys/stat.h>

int main(void) {
    mark(1);
    int files[20];
    for (int fd = 3; fd < 1024; fd++)
        close(fd);
    for (int i = 0; i < 20; i++)
        files[i] = memfd_create("own", 0);
    EXPECT(getuid() != 0 || setuid(65534) == 0);
    EXPECT(daemon(0, 1) == 0);
    usleep(100000);
    mark(100000);
    for (int i = 0; i < 20; i++)
        EXPECT(lseek(files[i], 0, SEEK_END) == 0);
    puts("the daemon's files are untouched");
}
