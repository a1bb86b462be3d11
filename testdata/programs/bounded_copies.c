// Linked against wrapping_malloc.c. Makes three markers with strndup, of texts that are longer than
// its limit, as long, and shorter.
#include "marker.h"

int main(void) {
    static char text[2 * MARKER];
    memset(text, 'x', sizeof text - 1);
    free(keep(strndup(text, MARKER - 1)));
    free(keep(strndup(text + MARKER, MARKER - 1)));
    free(keep(strndup(text + MARKER, 2 * MARKER)));
}
