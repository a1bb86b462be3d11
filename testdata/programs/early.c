// Linked against plugin.c, whose constructor runs before the shim's and whose destructor after.
#include "marker.h"

#include <dlfcn.h>

extern void *early_block;

int main(void) {
    EXPECT(dlerror() == NULL);
    free(early_block);
    early_block = NULL;
}
