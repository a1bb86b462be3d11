// An allocator over glibc's, with copying functions and an interface of its own that do not call
// its malloc. The library also holds code that is only a user of malloc.
#include "marker.h"

#include <wchar.h>

void *__libc_malloc(size_t size);
void __libc_free(void *block);

long calls_served;

void *malloc(size_t size) { return calls_served++, __libc_malloc(size); }
void free(void *block) { __libc_free(block); }
void *calloc(size_t count, size_t size) {
    return memset(keep(malloc(count * size)), 0, count * size);
}
void *mallocx(size_t size, int flags) { return __libc_malloc(size + flags); }

char *strdup(const char *text) { return strcpy(__libc_malloc(strlen(text) + 1), text); }
char *strndup(const char *text, size_t most) {
    char *copy = __libc_malloc(most + 1);
    copy[most] = 0;
    return strncpy(copy, text, most);
}
wchar_t *wcsdup(const wchar_t *text) {
    return wcscpy(__libc_malloc((wcslen(text) + 1) * sizeof *text), text);
}

void unrelated_work(void) { mark(1), keep(NULL); }
