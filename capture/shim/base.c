// What the shim would otherwise take from libc, where a sanitizer or the program may replace it.
#include "base.h"

#include <elf.h>

extern void *__libc_stack_end __attribute__((weak));
extern char **environ __attribute__((weak));

// Stops the compiler from turning a loop back into a call of the function that it implements.
#define KEEP_AS_A_LOOP __asm__ volatile("")

typedef uint64_t unaligned_word __attribute__((aligned(1), may_alias));

void *memcpy(void *to, const void *from, size_t size) {
    for (size_t i = 0; i < size; i++) {
        ((char *)to)[i] = ((const char *)from)[i];
        KEEP_AS_A_LOOP;
    }
    return to;
}

void *memset(void *to, int byte, size_t size) {
    size_t i = 0;
    for (; i + 8 <= size; i += 8) {
        *(unaligned_word *)((char *)to + i) = (uint8_t)byte * 0x0101010101010101ull;
        KEEP_AS_A_LOOP;
    }
    for (; i < size; i++) {
        ((char *)to)[i] = byte;
        KEEP_AS_A_LOOP;
    }
    return to;
}

size_t text_length(const char *text, size_t most) {
    size_t length = 0;
    for (; length < most && text[length]; length++)
        KEEP_AS_A_LOOP;
    return length;
}

const char *after_prefix(const char *text, const char *prefix) {
    for (; *prefix; text++, prefix++)
        if (*text != *prefix)
            return NULL;
    return text;
}

bool same_text(const char *a, const char *b) {
    const char *rest = after_prefix(a, b);
    return rest && !*rest;
}

bool has_slash(const char *text) {
    while (*text && *text != '/')
        text++;
    return *text;
}

uint64_t read_number(const char **text) {
    uint64_t number = 0;
    for (; **text >= '0' && **text <= '9'; ++*text)
        number = 10 * number + (**text - '0');
    return number;
}

char *write_number(char *to, uint64_t number) {
    if (number >= 10)
        to = write_number(to, number / 10);
    to[0] = '0' + number % 10;
    to[1] = 0;
    return to + 1;
}

const char *find_variable(char *const *environment, const char *name_and_equals) {
    for (; environment && *environment; environment++) {
        const char *value = after_prefix(*environment, name_and_equals);
        if (value)
            return value;
    }
    return NULL;
}

// The first thread's stack starts with argc, the arguments, the environment and the auxiliary
// vector. The two lists each end in NULL.

bool loaded_by_glibc(void) { return &__libc_stack_end != NULL; }

uintptr_t main_stack_top(void) { return (uintptr_t)__libc_stack_end; }

// Before glibc 2.36, `ld.so ./app` moves the arguments up the stack, and tells only constructors.
static char **given_arguments;

// A server that sets its title puts NULL among its arguments, and the lists then lead elsewhere.
static const Elf64_auxv_t *given_vector;

char **first_arguments(void) { return given_arguments ?: (char **)__libc_stack_end + 1; }

char **first_environment(void) {
    char **word = first_arguments();
    while (*word)
        word++;
    return word + 1;
}

static const Elf64_auxv_t *find_auxiliary_vector(void) {
    char **word = first_environment();
    while (*word)
        word++;
    while (!*word) // unsetenv leaves more than one NULL
        word++;
    return (const Elf64_auxv_t *)word;
}

__attribute__((constructor(101))) static void note_arguments(int count UNUSED, char **arguments) {
    given_arguments = arguments;
    if (loaded_by_glibc())
        given_vector = find_auxiliary_vector();
}

void use_auxiliary_vector(const void *vector) { given_vector = vector; }

uintptr_t auxiliary_value(uintptr_t type) {
    if (!loaded_by_glibc())
        return 0;
    const Elf64_auxv_t *entry = given_vector ?: find_auxiliary_vector();
    for (; entry->a_type != AT_NULL; entry++)
        if (entry->a_type == type)
            return entry->a_un.a_val;
    return 0;
}

#if defined(__aarch64__)
// libgcc's atomic operations call this to learn which instructions the processor has.
__attribute__((visibility("hidden"))) uintptr_t __getauxval(uintptr_t type) {
    return auxiliary_value(type);
}
#endif

char **current_environment(void) { return &environ ? environ : NULL; }
