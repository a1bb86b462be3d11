// What the allocator is told to do, by the environment and by calls, so that a replay can do the
// same.
#include "record.h"
#include "start.h"
#include "symbols.h"

#include <malloc.h>

// The recorder keeps only the settings that it knows. The rest of the environment stays here.
__attribute__((constructor)) static void send_variables(void) {
    static const char *const prefixes[] = {"GLIBC_TUNABLES=", "MALLOC_", "MIMALLOC_", "TCMALLOC_"};
    start();
    if (!shim.shared)
        return;
    for (char **variable = first_environment(); *variable; variable++)
        for (size_t i = 0; i < COUNT(prefixes); i++)
            if (after_prefix(*variable, prefixes[i]))
                record_text(RECORD_SETTING, NULL, 0, *variable, text_length(*variable, MAX_TEXT));
}

// An allocator may call these while it starts, so they do not start the shim.
__attribute__((noinline)) static void record_control(int parameter, int64_t value) {
    if (!shim.shared)
        return;
    uint64_t fields[] = {ticks(), (int64_t)parameter, value};
    record_text(RECORD_CONTROL, fields, COUNT(fields), NULL, 0);
}

EXPORT int mallopt(int parameter, int value) {
    if (parameter != 0)
        record_control(parameter, value);
    return NEXT(mallopt)(parameter, value);
}

EXPORT int malloc_trim(size_t pad) {
    if (window())
        record_control(0, pad);
    return NEXT(malloc_trim)(pad);
}
