package symbols

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/testkit"
)

// shell runs a script in a directory, with $P as that of the test programs.
func shell(t *testing.T, directory, script string) {
	t.Helper()
	testkit.Run(t, "sh", "-ec", `cd "$0"; P=$1; `+script, directory, testkit.Path("testdata/programs"))
}

// build makes ./app of two units, in a new directory.
func build(t *testing.T, compiler string) (directory string) {
	t.Helper()
	testkit.Need(t, strings.Fields(compiler)[0])
	directory = t.TempDir()
	shell(t, directory, compiler+` -O2 -c "$P/other_unit.cc" "$P/inlined.cc"; `+compiler+" other_unit.o inlined.o -o app")
	return directory
}

// appFrames lists the frames at each of ./app's locations, and the warnings.
func appFrames(whole testkit.Trace, options Options) (all []string, warnings string) {
	table := New(whole.Catalog, options)
	for i, location := range whole.Locations {
		if location.Module == 0 || filepath.Base(whole.Module(location.Module).Path) != "app" {
			continue
		}
		for _, f := range table.Frames(trace.LocationID(i + 1)) {
			all = append(all, fmt.Sprintf("%s %s:%d\n", f.Function, f.File, f.Line))
		}
	}
	return all, strings.Join(table.Warnings(), " ")
}

func sameFrames(t *testing.T, what string, whole testkit.Trace, options Options, want []string) {
	t.Helper()
	got, warnings := appFrames(whole, options)
	testkit.Equal(t, what+": warnings", warnings, "")
	if !slices.Equal(got, want) || !strings.Contains(fmt.Sprint(got), "innermost") {
		t.Errorf("%s: got\n%v\nwant\n%v", what, got, want)
	}
}

// fallsBack expects the function that was not inlined, and a warning.
func fallsBack(t *testing.T, whole testkit.Trace, warning ...string) {
	t.Helper()
	site, warnings := markerFrame(whole, Options{})
	testkit.Contains(t, site, "fill:")
	testkit.Contains(t, strings.Join(warnings, " "), append(warning, "--debug-dir")...)
}

func TestSplitDWARFMatchesPlain(t *testing.T) {
	testkit.Slow(t)
	for compiler, packer := range map[string]string{
		"g++ -gdwarf-4": "dwp", "clang++ -gdwarf-4": "llvm-dwp", "clang++ -gdwarf-5": "llvm-dwp",
		"g++ -gdwarf-5": "", // binutils 2.40 cannot pack this, and llvm-dwp 14 never ends
		"g++ -gdwarf-5 -gz -fdebug-types-section": "", "g++ -gdwarf-5 -gdwarf64": "", "clang++ -gdwarf-5 -ffunction-sections": "",
	} {
		t.Run(compiler, func(t *testing.T) {
			t.Parallel()
			want, _ := appFrames(record(t, build(t, compiler)+"/app"), Options{})
			directory, away := build(t, compiler+" -gsplit-dwarf"), t.TempDir()
			whole := record(t, directory+"/app")
			sameFrames(t, "in place", whole, Options{}, want)

			shell(t, directory, "mkdir -p "+away+directory+"; mv *.dwo "+away+directory)
			fallsBack(t, whole, ".dwo is missing")
			sameFrames(t, "in a sysroot", whole, Options{Sysroot: away}, want)
			shell(t, away+directory, "mv inlined.dwo renamed; cp other_unit.dwo "+directory+"/inlined.dwo")
			sameFrames(t, "under any name", whole, Options{DebugDirs: []string{away}}, want)
			shell(t, away+directory, "cp other_unit.dwo "+directory)
			fallsBack(t, whole, "inlined.dwo was not used: it is from another build")
			if packer == "" {
				return
			}
			testkit.Need(t, packer)
			shell(t, away+directory, packer+" -o "+directory+"/app.dwp other_unit.dwo renamed; rm * "+directory+"/*.dwo")
			sameFrames(t, "in a package", whole, Options{}, want)
			survivesDamage(t, whole, directory+"/app.dwp")
			shell(t, directory, "mv app.dwp "+away+"/renamed")
			sameFrames(t, "in a package under any name", whole, Options{DebugDirs: []string{away}}, want)
		})
	}
}

// A source that shares no directory with the build is the one that clang names in full.
func TestSourceOutsideTheBuildDirectoryKeepsItsPath(t *testing.T) {
	testkit.Slow(t)
	for _, compiler := range []string{"g++", "clang++", "clang++ -gsplit-dwarf"} {
		directory := build(t, compiler+" -gdwarf-5 -fdebug-prefix-map=$P=/elsewhere")
		frames, _ := appFrames(record(t, directory+"/app"), Options{})
		testkit.Contains(t, fmt.Sprint(frames), "innermost /elsewhere/inlined.cc:16")
	}
}

func TestSplitDWARFWithFewStrings(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "clang++")
	directory := t.TempDir()
	shell(t, directory, `clang++ -O2 -g -gsplit-dwarf -fdebug-compilation-dir=. -c "$P/inlined.cc" -o a.o; clang++ a.o -o app`)
	site, warnings := markerFrame(record(t, directory+"/app"), Options{})
	testkit.Contains(t, site, "innermost:")
	testkit.Equal(t, "warnings", warnings, "[]")
}

// gcc leaves such a unit's references dangling.
func TestSplitDWARFWithLTOIsRightOrWarns(t *testing.T) {
	testkit.Slow(t)
	site, warnings := markerFrame(record(t, build(t, "g++ -g -flto -gsplit-dwarf")+"/app"), Options{})
	if !strings.HasPrefix(site, "innermost:") {
		testkit.Contains(t, site, "fill:")
		testkit.Contains(t, fmt.Sprint(warnings), "-flto")
	}
}

func survivesDamage(t *testing.T, whole testkit.Trace, path string) {
	sound, _ := os.ReadFile(path)
	defer os.WriteFile(path, sound, 0o644)
	for step := 7; step < 3000; step += 299 {
		damaged := slices.Clone(sound)
		for i := 64; i < len(damaged)-1000; i += step {
			damaged[i] ^= byte(i)
		}
		os.WriteFile(path, damaged, 0o644)
		appFrames(whole, Options{})
	}
}

func TestRustSplitDebugInfoMatchesPlain(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "rustc")
	var want []string
	ways := []string{"off", "unpacked", "packed"}
	if strings.Contains(testkit.Run(t, "rustc", "-C", "help"), "dwarf-version") { // since 1.88
		ways = append(ways, "packed -C dwarf-version=5")
	}
	for _, flags := range ways {
		directory := t.TempDir()
		shell(t, directory, `rustc -g -O "$P/inlined.rs" -o app -C split-debuginfo=`+flags)
		whole := record(t, directory+"/app")
		if want == nil {
			want, _ = appFrames(whole, Options{})
		}
		sameFrames(t, flags, whole, Options{}, want)
	}
}

func TestDwzMatchesPlain(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "dwz")
	for compiler, flags := range map[string]string{"g++ -gdwarf-4": "", "g++ -gdwarf-5": "--dwarf-5"} {
		directory, away := build(t, compiler), t.TempDir()
		whole := record(t, directory+"/app")
		want, _ := appFrames(whole, Options{})
		shell(t, directory, "cp app twin; mkdir sub; dwz "+flags+" -m sub/shared app twin")
		sameFrames(t, "in place", whole, Options{}, want)
		survivesDamage(t, whole, directory+"/sub/shared")
		shell(t, directory, "mv sub/shared "+away+"/renamed")
		fallsBack(t, whole, "dwz", "sub/shared is missing")
		sameFrames(t, "under any name", whole, Options{DebugDirs: []string{away}}, want)
		shell(t, directory, "cp twin sub/shared")
		fallsBack(t, whole, "sub/shared is from another build")
	}
}

func TestDebuginfodSuppliesWhatIsNotHere(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "dwz", "objcopy")
	directory, served := build(t, "g++ -g -Wl,--build-id"), t.TempDir()
	want, _ := appFrames(record(t, directory+"/app"), Options{})
	shell(t, directory, "cp app twin; dwz -m shared app twin; objcopy --only-keep-debug app debug; strip app")
	whole := record(t, directory+"/app")
	server := httptest.NewServer(http.FileServer(http.Dir(served)))
	defer server.Close()
	t.Setenv("DEBUGINFOD_URLS", server.URL)
	t.Setenv("DEBUGINFOD_CACHE_PATH", t.TempDir())
	_, warnings := appFrames(whole, Options{})
	testkit.Contains(t, warnings, "debuginfod did not supply", "no server in DEBUGINFOD_URLS has it")

	for _, name := range []string{"debug", "shared"} {
		file, _ := elffile.Open(directory + "/" + name)
		shell(t, directory, fmt.Sprintf("mkdir -p %[1]s; mv %s %[1]s/debuginfo", served+"/buildid/"+file.BuildID(), name))
		file.Close()
	}
	t.Setenv("DEBUGINFOD_CACHE_PATH", t.TempDir())
	sameFrames(t, "fetched", whole, Options{}, want)
}

func TestDamagedMiniDebugInfoIsReported(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "objcopy")
	directory := build(t, "g++")
	shell(t, directory, "strip app; echo nonsense >mini; objcopy --add-section .gnu_debugdata=mini app")
	whole := record(t, directory+"/app")
	testkit.Contains(t, fmt.Sprint(whole.Catalog.Warnings), ".gnu_debugdata", "--debug-dir")
}
