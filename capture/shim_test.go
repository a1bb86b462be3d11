package capture

import (
	"debug/elf"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// The shim starts inside other people's locks, so it may import nothing that runs. Each of these is
// a variable that it only reads, and is weak, so that any loader accepts the shim.
var safeImports = map[string]string{
	"_r_debug":         "glibc's loader fills in its list of libraries before any of their code runs",
	"_dl_debug_addr":   "musl's loader does the same",
	"__libc_stack_end": "glibc's loader sets it first of all",
	"environ":          "it is read only on the way to an exec, where libc would read it too",
}

func TestShimImportsOnlyWhatIsSafe(t *testing.T) {
	for _, compiler := range []string{"cc", "clang", "aarch64-linux-gnu-gcc"} {
		t.Run(compiler, func(t *testing.T) {
			t.Parallel()
			file, err := elf.Open(shimBuiltBy(t, compiler))
			if err != nil {
				t.Fatal(err)
			}
			defer file.Close()
			symbols, _ := file.DynamicSymbols()
			var imports []string
			for _, symbol := range symbols {
				if symbol.Section == elf.SHN_UNDEF && symbol.Name != "" {
					imports = append(imports, symbol.Name)
					testkit.Equal(t, symbol.Name, elf.ST_BIND(symbol.Info), elf.STB_WEAK)
				}
			}
			slices.Sort(imports)
			testkit.Equal(t, "imports", imports, slices.Sorted(maps.Keys(safeImports)))
			libraries, _ := file.ImportedLibraries()
			testkit.Equal(t, "libraries needed", libraries, []string{})
		})
	}
}

func shimSource(name string) string {
	text, _ := fs.ReadFile(shim.Source, name)
	return string(text)
}

func matches(pattern, text string) []string {
	found := map[string]bool{}
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found[match[1]] = true
	}
	return slices.Sorted(maps.Keys(found))
}

func TestSystemCallsAreListed(t *testing.T) {
	names, _ := fs.Glob(shim.Source, "*.[ch]")
	var source string
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return name == "witness.c" || name == "attached.c" || name == "base.h" }) {
		source += shimSource(name)
	}
	made := matches(`kernel\(SYS_(\w+)`, source)
	testkit.Equal(t, "filter.c's list", matches(`SYS_(\w+)`, shimSource("filter.c")), made)
	manual, _ := os.ReadFile(testkit.Path("docs/recording.md"))
	_, list, _ := strings.Cut(string(manual), "The shim's system calls are")
	list, _, _ = strings.Cut(list, ".")
	testkit.Equal(t, "the manual's list", matches("`(\\w+)`", list), made)
}

// base.h lists the layers.
func TestShimCallsOnlyDownwards(t *testing.T) {
	testkit.Slow(t)
	t.Parallel()
	_, list, _ := strings.Cut(shimSource("base.h"), "in this list:")
	layers := map[string]int{}
	for layer, text := range regexp.MustCompile(`(?m)^//   \d\. `).Split(list, -1) {
		for _, name := range matches(`(\w+\.c)\b`, text) {
			if layers[name] == 0 {
				layers[name] = layer
			}
		}
	}
	directory := t.TempDir()
	os.CopyFS(directory, shim.Source)
	sources := shim.Sources()
	testkit.Run(t, append([]string{"env", "-C", directory, "cc", "-std=gnu11", "-c"}, sources...)...)
	definedBy, uses := map[string]string{}, map[string][]string{}
	for _, source := range sources {
		object, err := elf.Open(filepath.Join(directory, strings.TrimSuffix(source, "c")+"o"))
		if err != nil || layers[source] == 0 {
			t.Fatalf("%s is in no layer, or: %v", source, err)
		}
		symbols, _ := object.Symbols()
		object.Close()
		for _, symbol := range symbols {
			if symbol.Section == elf.SHN_UNDEF {
				uses[source] = append(uses[source], symbol.Name)
			} else if elf.ST_BIND(symbol.Info) == elf.STB_GLOBAL {
				definedBy[symbol.Name] = source
			}
		}
	}
	for source, names := range uses {
		for _, name := range names {
			if layers[definedBy[name]] > layers[source] {
				t.Errorf("%s uses %s of %s, a higher layer", source, name, definedBy[name])
			}
		}
	}
}
