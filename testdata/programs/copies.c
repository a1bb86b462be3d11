// Linked against wrapping_malloc.c. Makes six markers, and with MALLOCX one that the shim misses.
#include "marker.h"

#include <wchar.h>

extern long calls_served;
void unrelated_work(void);
void *mallocx(size_t size, int flags);

int main(void) {
    static char text[2 * MARKER];
    static wchar_t wide[64 * MARKER / sizeof(wchar_t)];
    memset(text, 'x', sizeof text - 1);
    wmemset(wide, L'x', sizeof wide / sizeof *wide - 1);
    free(keep(strdup(text + MARKER)));
    free(keep(strndup(text, MARKER - 1)));
    free(keep(wcsdup(wide)));
    free(keep(calloc(MARKER, 1)));
    unrelated_work();
    long before = calls_served;
    mark(1);
    EXPECT(calls_served == before + 1);
#ifdef MALLOCX
    free(keep(mallocx(MARKER, 0)));
#endif
}
