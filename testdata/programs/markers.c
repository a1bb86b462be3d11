// Three markers, each from a different call.
#include "marker.h"

int main(void) {
    mark(1);
    free(keep(calloc(1, MARKER)));
    free(keep(realloc(keep(malloc(8)), MARKER)));
}
