package symbols

import (
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestDemangledNamesLoseTheirSignatures(t *testing.T) {
	for full, want := range map[string]string{
		"Catalog::load(std::string const&, std::vector<int> const&) const &": "Catalog::load",
		"std::vector<int> (anonymous namespace)::make<int>(void (*)(int))":   "(anonymous namespace)::make<int>",
		"bool operator< <A>(A const&, A const&)":                             "operator< <A>",
		"A::operator>>(int) [clone .isra.0] [clone .cold]":                   "A::operator>>",
		"A::operator->() const":                                              "A::operator->",
		"A::operator void (*)(int)() const":                                  "A::operator void (*)(int)",
		"operator new[](unsigned long)":                                      "operator new[]",
		"A::f(int) const::{lambda(B::C)#1}::operator()(B::C) const":          "A::f() const::{lambda(B::C)#1}::operator()",
		"void run<f(int)::{lambda()#1}>(int)":                                "run<f()::{lambda()#1}>",
		"std::enable_if<(3)<(4), void>::type f<3>()":                         "f<3>",
		"decltype ({parm#1}->size()) f<A*>(A*)":                              "f<A*>",
		"void (*pick<int>(int))(char)":                                       "pick<int>",
		"name[abi:cxx11](int)":                                               "name[abi:cxx11]",
		"non-virtual thunk to A::f(int)":                                     "non-virtual thunk to A::f",
		"_ZThn8_N1A1fEi":                                                     "non-virtual thunk to A::f",
		"app::load::_$u7b$$u7b$closure$u7d$$u7d$::h0123456789abcdef":         "app::load::{{closure}}",
	} {
		testkit.Equal(t, full, readableName(full), want)
	}
	for _, name := range []string{"operator()", "A::operator()", "main.(*T).grow", "call_once<fn(), ()>", "(below main)", "f("} {
		testkit.Equal(t, name, readableName(name), name)
	}
}

func TestAbbreviateKeepsOutOfBrackets(t *testing.T) {
	for name, want := range map[string]string{
		"Catalog::load(std::string const&, std::vector<int, std::allocator<int> > const&)": "Catalog::load",
		"shop::visit()::{lambda(std::string const&, std::vector<int>)#1}::operator()":      "shop::visit()::{lambda#1}::operator()",
		"shop::Key<std::pair<int, long>, std::allocator<int> >::operator<":                 "shop::Key::operator<",
		"shop::Stream::operator<< <std::pair<int, std::vector<long> > >":                   "shop::Stream::operator<<",
		"a_long_namespace::(anonymous namespace)::Table<void (*)(a::b)>::grow":             "(anonymous namespace)::Table::grow",
		"a_long_namespace::Handle::operator std::filesystem::path":                         "Handle::operator std::filesystem::path",
	} {
		testkit.Equal(t, name, Abbreviate(name), want)
	}
}

func FuzzNames(f *testing.F) {
	f.Add("void (*A::operator< <f(int)::{lambda()#1}>(int))(char) const")
	f.Add(strings.Repeat("(<", 500))
	f.Fuzz(func(t *testing.T, name string) {
		testkit.Equal(t, "pieces", strings.Join(pieces(name), ""), name)
		Abbreviate(readableName(name))
	})
}
