// A library whose constructor makes the process's first call to the shim, as FIRST says, often from
// inside one of libc's locks. With no FIRST, the program that takes those locks again.
#include "marker.h"

#include <dlfcn.h>
#include <libintl.h>
#include <locale.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>

#ifdef FIRST
__attribute__((constructor)) static void set_up(void) { FIRST; }
#else
int main(void) {
    EXPECT(dlerror() == NULL);
    for (int i = 0; i < 2; i++) {
        textdomain(i ? "one" : "other");
        setlocale(LC_ALL, i ? "C" : "C.UTF-8");
        bindtextdomain("one", "/nowhere");
        tzset();
    }
    mark(3);
}
#endif
