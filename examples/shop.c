// A small order service, with the memory habits of a real one: a catalogue that is loaded at the
// start, a cache that fills, a receipt that grows by realloc, and a leak.
//
//   shop [SECONDS]    serves made-up orders for that long; 2 by default
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { PRODUCTS = 20000, CACHED_PAGES = 300, PAGE_BYTES = 8000, ORDERS_PER_SECOND = 1000 };

struct product {
    char name[40];
    int cents;
};

struct text {
    char *bytes;
    size_t length, capacity;
};

static struct product *catalogue[PRODUCTS];
static char *page_cache[CACHED_PAGES];

static void load_catalogue(void) {
    for (int i = 0; i < PRODUCTS; i++) {
        catalogue[i] = malloc(sizeof(struct product));
        snprintf(catalogue[i]->name, sizeof catalogue[i]->name, "product %d", i);
        catalogue[i]->cents = 100 + i % 900;
    }
}

static void cache_page(int order) {
    char **slot = &page_cache[order % CACHED_PAGES];
    free(*slot);
    *slot = calloc(1, PAGE_BYTES);
}

static void append_line(struct text *text, const struct product *product) {
    enum { LONGEST_LINE = 64 };
    if (text->length + LONGEST_LINE > text->capacity) {
        text->capacity = 2 * text->capacity + LONGEST_LINE;
        text->bytes = realloc(text->bytes, text->capacity);
    }
    text->length += sprintf(text->bytes + text->length, "%s: %d\n", product->name, product->cents);
}

static char *parse_coupon(int order) {
    char *code = malloc(48);
    snprintf(code, 48, order % 2 ? "SAVE-%d" : "EXPIRED-%d", order);
    return code;
}

static int discount(int order) {
    char *code = parse_coupon(order);
    if (strncmp(code, "EXPIRED", 7) == 0)
        return 0; // the leak: this path forgets to free the code
    free(code);
    return 10;
}

static void serve_order(int order) {
    struct text receipt = {0};
    for (int items = 1 + rand() % 1000 + discount(order); items > 0; items--)
        append_line(&receipt, catalogue[rand() % PRODUCTS]);
    cache_page(order);
    free(receipt.bytes);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    load_catalogue();
    int orders = 0;
    double start = now(), seconds = count > 1 ? atof(arguments[1]) : 2;
    for (; orders < seconds * ORDERS_PER_SECOND; orders++) {
        while (orders > (now() - start) * ORDERS_PER_SECOND)
            usleep(1000);
        serve_order(orders);
    }
    printf("served %d orders\n", orders);
}
