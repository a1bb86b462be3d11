package trace_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// asHeaptrack2 takes the lengths off the strings of a file of version 3.
func asHeaptrack2(text string) string {
	text = strings.Replace(text, "v 10400 3", "v 10200 2", 1)
	return regexp.MustCompile(`(?m)^([sxm]) [0-9a-f]+ `).ReplaceAllString(text, "$1 ")
}

func TestHeaptrack2ReadsAs3Does(t *testing.T) {
	for _, name := range []string{"heaptrack", "heaptrack-raw"} {
		text := fixture(t, name)
		got, want := mustDecode(t, []byte(asHeaptrack2(text))), mustDecode(t, []byte(text))
		testkit.Equal(t, name, []any{got.Events, *got.Catalog, got.Warnings}, []any{want.Events, *want.Catalog, want.Warnings})
	}
}

func TestHeaptrack2NamesHoldSpaces(t *testing.T) {
	got := mustDecode(t, []byte("v 10200 2\ns /opt/my app\ns add 1 to(int, char)\ns 12 monkeys.c\ni 4010 1 2 3 7\nt 1 0\na 20 1\n+ 0\n"))
	testkit.Equal(t, "names", []string{got.Modules[0].Path, got.Symbols[0].Name, got.Symbols[0].File},
		[]string{"/opt/my app", "add 1 to(int, char)", "12 monkeys.c"})

	for _, path := range []string{"/opt/my app/lib.so", "/opt/app 2", "/opt/a b c", "/opt/app 1000 2000", "/opt/cafe 0 face", "x"} {
		for _, numbers := range []string{"7f0000 0 800 1000 500", "0 7f0000 800 7f1000 500"} {
			got := mustDecode(t, []byte("v 10200 2\nx /my bin/app 1\nm -\nm "+path+" "+numbers+"\nt 7f1010 0\n+ 20 1 5000\n"))
			want := path
			if path == "x" {
				want = "/my bin/app 1"
			}
			testkit.Equal(t, numbers, []any{got.Modules[0].Path, got.Locations[0].Module}, []any{want, 1})
		}
	}
}
