// Something for a compiler to do: <regex> instantiates thousands of templates.
#include <regex>
#include <string>

std::string swap_names(const std::string &text) {
    static const std::regex name(R"((\w+),\s*(\w+))");
    return std::regex_search(text, name) ? std::regex_replace(text, name, "$2 $1") : text;
}
