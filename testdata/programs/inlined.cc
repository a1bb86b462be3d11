// Allocates through inlined functions, a template, a lambda and the standard containers.
#include "marker.h"

#include <map>
#include <string>
#include <vector>

namespace shop {

template <typename T> struct Basket {
    std::vector<T> items;
    __attribute__((always_inline)) void add(T item) { items.push_back(item); }
};

static inline __attribute__((always_inline)) void innermost() {
    keep(malloc(MARKER));
} // the marker
static inline __attribute__((always_inline)) void middle() { innermost(); }

NOINLINE void fill(int count) {
    Basket<long> basket;
    std::map<int, std::string> labels;
    auto label = [&](int i) NOINLINE { labels[i] = std::string(100, 'x'); };
    for (int i = 0; i < count; i++)
        basket.add(i), label(i % 10);
    middle();
    keep(strdup("through libc"));
}

} // namespace shop

int main(int argc, char **) { shop::fill(10000 * argc); }
