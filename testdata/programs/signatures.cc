// Allocates in functions whose C++ names are awkward to shorten. With -DMTRACE it calls mtrace().
#include "marker.h"

#include <map>
#include <mcheck.h>
#include <string>
#include <vector>

#define ALLOCATES __attribute__((noipa))

struct Catalog {
    ALLOCATES void load(const std::string &, const std::map<int, std::vector<int>> &) const & {
        keep(malloc(MARKER));
    }
    ALLOCATES void operator()(std::vector<int>) { keep(malloc(MARKER)); }
    ALLOCATES void operator<(const std::string &) { keep(malloc(MARKER)); }
    template <typename T> ALLOCATES void operator<<(T) { keep(malloc(MARKER)); }
    ALLOCATES operator const char *() { return (const char *)keep(malloc(MARKER)); }
};

namespace {
template <typename T> ALLOCATES std::vector<T> make(T, void (*)(int)) {
    keep(malloc(MARKER));
    return {};
}
} // namespace

ALLOCATES void visit(const std::string &text) {
    [](const std::string &) ALLOCATES { keep(malloc(MARKER)); }(text);
}

int main() {
#ifdef MTRACE
    mtrace();
#endif
    Catalog catalog;
    catalog.load("", {}), catalog({}), catalog < std::string(), catalog << 1L;
    keep((void *)(const char *)catalog), make(1u, nullptr), visit("");
}
