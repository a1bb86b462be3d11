package symbols

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

func record(t *testing.T, program string) testkit.Trace {
	t.Helper()
	file, _ := os.Create(filepath.Join(t.TempDir(), "trace"))
	defer file.Close()
	recording, err := capture.Start(exec.Command(program), file, capture.Options{Stacks: capture.StacksOnAll})
	if err != nil || recording.Wait() != 0 {
		t.Fatal("cannot record:", err)
	}
	return testkit.Read(t, file.Name())
}

var discriminator = regexp.MustCompile(` \(discriminator \d+\)`)

// matchAddr2line compares every location of one module, and returns how many frames that was.
func matchAddr2line(t *testing.T, tool string, whole testkit.Trace, module string) (frames int) {
	t.Helper()
	table := New(whole.Catalog, Options{})
	for i, location := range whole.Locations {
		if location.Module == 0 || !strings.Contains(whole.Module(location.Module).Path, module) {
			continue
		}
		printed := testkit.Run(t, tool, "-f", "-i", "-e", whole.Module(location.Module).Path, fmt.Sprintf("%#x", location.Address))
		theirs, ours := strings.Split(strings.TrimSpace(discriminator.ReplaceAllString(printed, "")), "\n"), table.Frames(trace.LocationID(i+1))
		if strings.HasSuffix(theirs[1], "?") || strings.HasPrefix(theirs[1], "??") {
			testkit.Equal(t, "frames with no line", []any{len(ours), ours[0].Line}, []int{1, 0})
			continue
		} else if len(theirs) != 2*len(ours) {
			t.Fatalf("%s says:\n%swe say: %+v", tool, printed, ours)
		}
		for j, f := range ours {
			// The tools differ on whether to prefer a symbol's name: mangled, a clone's, or an alias in libc.
			sameName := f.Mangled == theirs[2*j] || strings.HasPrefix(f.Mangled, "_Z") != strings.HasPrefix(theirs[2*j], "_Z") ||
				strings.Contains(f.Mangled+theirs[2*j], ".") || module == "libc.so" && j == len(ours)-1
			frames++
			if !sameName || fmt.Sprintf("%s:%d", filepath.Base(f.File), f.Line) != filepath.Base(theirs[2*j+1]) {
				t.Fatalf("%s says:\n%swe say: %+v", tool, printed, ours)
			}
		}
	}
	testkit.Equal(t, "warnings", table.Warnings(), "[]")
	return frames
}

// GNU addr2line 2.40 misses the inlines in clang's DWARF 5 and names wrong files in libc's, so LLVM's
// judges those.
func TestLinesMatchAddr2line(t *testing.T) {
	for build, tool := range map[string]string{
		"g++ -gdwarf-4": "addr2line", "g++ -gdwarf-4 -O0 -fno-pie -no-pie": "addr2line", "g++ -gdwarf-4 -gz=zlib-gnu": "addr2line",
		"g++ -gdwarf-5": "addr2line", "g++ -gdwarf-5 -gz -ffunction-sections -Wl,--gc-sections": "addr2line",
		"clang++ -gdwarf-5 -fuse-ld=lld": "llvm-addr2line", "clang++ -gdwarf-4 -fuse-ld=lld -fno-pie -no-pie": "addr2line",
	} {
		t.Run(build, func(t *testing.T) {
			t.Parallel()
			if build != "g++ -gdwarf-5" {
				testkit.Slow(t)
			}
			testkit.Need(t, tool, "ld.lld")
			words := strings.Fields(build)
			whole := record(t, testkit.CompileWith(t, words[0], "inlined.cc", words[1:]...))
			if frames := matchAddr2line(t, tool, whole, "inlined"); frames < 30 {
				t.Errorf("only %d frames", frames)
			}
			table, sites := New(whole.Catalog, Options{}), map[uint64]string{}
			for _, e := range whole.Events {
				if e.Kind == trace.Malloc {
					sites[e.Size] = table.Site(e.Stack).Function
				}
			}
			testkit.Contains(t, sites[777], "innermost")
			testkit.Equal(t, "sites past std::vector and strdup", []string{sites[8<<13], sites[13]}, "[shop::Basket<long>::add shop::fill]")
		})
	}
}

func TestLibcDebugPackage(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "llvm-addr2line")
	whole := record(t, testkit.Compile(t, "stacks.c"))
	for _, module := range whole.Modules {
		if _, err := os.Stat(fmt.Sprintf("/usr/lib/debug/.build-id/%s/%s.debug", module.BuildID[:2], module.BuildID[2:])); err != nil && strings.Contains(module.Path, "libc.so") {
			testkit.Missing(t, "libc6-dbg")
		}
	}
	if frames := matchAddr2line(t, "llvm-addr2line", whole, "libc.so"); frames < 10 {
		t.Errorf("only %d frames", frames)
	}
}

func markerFrame(whole testkit.Trace, options Options) (string, []string) {
	table := New(whole.Catalog, options)
	for _, e := range whole.Events {
		if e.Size == 777 {
			f := table.Site(e.Stack)
			return fmt.Sprintf("%s:%d", regexp.MustCompile(`0x.*|shop::`).ReplaceAllString(f.Function, ""), f.Line), table.Warnings()
		}
	}
	return "", nil
}

func TestFindingDebugFiles(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "objcopy")
	source, _ := os.ReadFile(testkit.Path("testdata/programs/inlined.cc"))
	before, _, _ := strings.Cut(string(source), "keep(malloc(MARKER))")
	found := fmt.Sprint("innermost:", strings.Count(before, "\n")+1)
	place := func(from, to string) string {
		os.MkdirAll(filepath.Dir(to), 0o755)
		testkit.Run(t, "cp", from, to)
		return to
	}
	for _, ids := range []string{"--build-id", "--build-id=none"} {
		program, other := testkit.Compile(t, "inlined.cc", "-Wl,"+ids), testkit.Compile(t, "inlined.cc", "-O0", "-Wl,"+ids)
		expect := func(what string, whole testkit.Trace, options Options, want, warning string) {
			t.Helper()
			got, warnings := markerFrame(whole, options)
			testkit.Equal(t, ids+", "+what, got, want)
			testkit.Contains(t, strings.Join(warnings, " "), warning)
		}
		whole, kept := record(t, program), place(program, t.TempDir()+"/kept")
		place(other, program)
		expect("rebuilt", whole, Options{}, "fill:0", "is not from the build that was recorded")
		root := t.TempDir()
		place(kept, root+program)
		expect("in a sysroot", whole, Options{Sysroot: root}, found, "")

		debug := t.TempDir() + "/linked.debug"
		testkit.Run(t, "objcopy", "--only-keep-debug", "--compress-debug-sections=zlib", kept, debug)
		testkit.Run(t, "objcopy", "--strip-all", "--add-gnu-debuglink="+debug, kept, program)
		whole = record(t, program)
		expect("stripped", whole, Options{}, "inlined+:0", "have no name")
		linked := place(other, filepath.Dir(program)+"/.debug/linked.debug")
		expect("another build's debug file", whole, Options{}, "inlined+:0", "have no name")
		place(debug, linked)
		expect("by debuglink", whole, Options{}, found, "")
		os.Remove(program)
		if ids == "--build-id=none" {
			continue
		}
		expect("under any name", whole, Options{DebugDirs: []string{filepath.Dir(debug)}}, found, "")
		id := whole.Modules[0].BuildID
		for _, module := range whole.Modules {
			if module.Path == program {
				id = module.BuildID
			}
		}
		root = t.TempDir()
		place(debug, fmt.Sprintf("%s/usr/lib/debug/.build-id/%s/%s.debug", root, id[:2], id[2:]))
		expect("by build ID", whole, Options{Sysroot: root}, found, "")
	}
}

func TestDamagedDebugInformation(t *testing.T) {
	program := testkit.Compile(t, "inlined.cc")
	whole := record(t, program)
	sound, _ := os.ReadFile(program)
	for step := 97; step < 3000; step += 211 {
		damaged := append([]byte{}, sound...)
		for i := 20000; i < len(damaged)-4000; i += step {
			damaged[i] ^= byte(i)
		}
		os.WriteFile(program, damaged, 0o755)
		if got, _ := markerFrame(whole, Options{}); got == "" {
			t.Error("no site")
		}
	}
}

// stackOf makes a stack of named frames from the innermost, each in a symbol of 16 bytes. An empty
// name is a gap after the symbol before.
func stackOf(names ...string) (*trace.Catalog, trace.StackID) {
	c := &trace.Catalog{Origin: trace.Origin{Format: "heaptape"}, Modules: []trace.Module{{Path: "/absent/app"}}}
	for i := range names {
		name, address := names[len(names)-1-i], uint64(16*i+16)
		c.Locations = append(c.Locations, trace.Location{Module: 1, Address: address})
		c.Stacks = append(c.Stacks, trace.Stack{Caller: trace.StackID(i), Location: trace.LocationID(i + 1)})
		if name != "" {
			c.Symbols = append(c.Symbols, trace.Symbol{Module: 1, Start: address, Size: 16, Name: name})
		}
	}
	return c, trace.StackID(len(names))
}

func TestSitesSkipPlumbing(t *testing.T) {
	for want, names := range map[string][]string{
		"work":                                  {"xmalloc", "work.constprop.0", "main"},
		"app::Parser::parse":                    {"_Znwm", "_ZNSt6vectorIiSaIiEE7reserveEm", "_ZN3app6Parser5parseEv"},
		"app::load":                             {"__rdl_alloc", "_ZN5alloc7raw_vec11finish_grow17h0123456789abcdefE", "_ZN3app4load17h0123456789abcdefE"},
		"app::main":                             {"_RNvNtCs1234_5alloc7raw_vec11finish_grow", "_RNvCs1234_3app4main"},
		"<app::T as core::clone::Clone>::clone": {"_ZN45_$LT$app..T$u20$as$u20$core..clone..Clone$GT$5clone17h0123456789abcdefE", "main"},
		"step":                                  {"", "sqlite3Malloc", "step"},
		"app+0x20":                              {"", "main"},
		"grow_by_realloc":                       {"grow_by_realloc", "main"},
		"xmalloc":                               {"xmalloc"},
		"above_the_skipped":                     {"arena_get", "above_the_skipped"},
	} {
		catalog, stack := stackOf(names...)
		testkit.Equal(t, fmt.Sprint(names), New(catalog, Options{Skip: []*regexp.Regexp{regexp.MustCompile("^arena_")}}).Site(stack).Function, want)
	}
}

func TestAbbreviate(t *testing.T) {
	for name, want := range map[string]string{
		"<gimli::read::abbrev::Abbreviations>::parse::<gimli::read::EndianSlice<gimli::LittleEndian>>": "gimli::read::abbrev::Abbreviations::parse",
		"<T as crossbeam_epoch::atomic::Pointable>::init":                                              "crossbeam_epoch::atomic::Pointable::init",
		"shop::Basket<long>::add": "shop::Basket<long>::add",
		"simd_json::stage2::<impl simd_json::Deserializer>::build_tape":                  "simd_json::Deserializer::build_tape",
		"<simd_json::impls::avx2::SimdInput<T> as simd_json::Stage1Parse>::flatten_bits": "impls::avx2::SimdInput::flatten_bits",
		"app::load_everything_at_once::{{closure}}::{{closure}}":                         "app::load_everything_at_once{closure}",
		"rocksdb::autovector<std::pair<int, long>, 8ul>::push_back":                      "rocksdb::autovector::push_back",
		"a_namespace_that_is_rather_long::operator<<::more":                              "operator<<::more",
	} {
		testkit.Equal(t, name, Abbreviate(name), want)
	}
}

func TestBareRustNamesGetTheirModule(t *testing.T) {
	for file, want := range map[string]string{
		"/cargo/registry/src/index/zebra-chain-1.2.3/src/transparent/script.rs": "zebra_chain::transparent::script::clone",
		"/rustc/abc/library/alloc/src/raw_vec/mod.rs":                           "alloc::raw_vec::clone",
		"/home/app/src/lib.rs": "app::clone", "build.rs": "build::clone", "/src/x.c": "clone",
	} {
		testkit.Equal(t, file, rustScope(file)+"clone", want)
	}
}
