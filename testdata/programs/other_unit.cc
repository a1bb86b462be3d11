// Is linked ahead of another file, so that that one's share of each debug section is not the first.
#include "marker.h"

#include <vector>

static std::vector<int> numbers;

__attribute__((constructor)) static void count(void) {
    for (int i = 0; i < 10; i++)
        numbers.push_back(i);
}
