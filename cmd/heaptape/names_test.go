package main

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

// A stage is a directory, open to any user, with vanishing.c as ./host, first.so and second.so.
type stage string

func newStage(t *testing.T, flags ...string) stage {
	t.Helper()
	directory, err := os.MkdirTemp("", "heaptape-names")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(directory) })
	os.Chmod(directory, 0o777)
	testkit.Run(t, "cp", testkit.Compile(t, "vanishing.c", flags...), directory+"/host")
	for _, name := range []string{"first", "second"} {
		library := testkit.Compile(t, "vanishing.c", append([]string{"-shared", "-fPIC", "-DLIBRARY=" + name}, flags...)...)
		testkit.Run(t, "cp", library, directory+"/"+name+".so")
	}
	return stage(directory)
}

func (s stage) path(name string) string { return filepath.Join(string(s), name) }

// record runs a command that ends in the host, and lets it go on each time that the trace has two more markers.
func (s stage) record(t *testing.T, rounds int, words ...string) testkit.Trace {
	t.Helper()
	command := prepare(t, words...)
	var complaints bytes.Buffer
	command.Dir, command.Stderr = string(s), &complaints
	input, _ := command.StdinPipe()
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	for round, deadline := 1, time.Now().Add(30*time.Second); round <= rounds && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
		data, _ := os.ReadFile(s.path("trace"))
		if whole, _ := testkit.Decode(data); len(markers(whole)) >= 2*round {
			input.Write([]byte{0})
			round++
		}
	}
	input.Close()
	if err := command.Wait(); err != nil {
		t.Fatal(err, &complaints)
	}
	return testkit.Read(t, s.path("trace"))
}

func hostWords(recorder, how string) []string {
	return []string{recorder, "record", "-o", "trace", "./host", how, "./first.so", "./second.so"}
}

// markerNames lists the innermost function of each marker, from the trace alone.
func markerNames(whole testkit.Trace) (names []string) {
	for _, e := range markers(whole) {
		names = append(names, functions(whole.Catalog, e.Stack)[0])
	}
	return names
}

func TestNamesOutliveTheirFiles(t *testing.T) {
	testkit.Slow(t)
	needRoot(t)
	for _, id := range []string{"--build-id", "--build-id=none"} {
		for how, unprivileged := range map[string]string{
			"unlinked": "[first ?]", "replaced": "[first ?]", "memfd": "[first ?]",
			"open memfd": "[first hidden]", "chdir": "[first hidden]", "reloaded": "[first hidden second hidden]",
		} {
			rounds := len(strings.Fields(unprivileged)) / 2
			t.Run(how+id, func(t *testing.T) {
				t.Parallel()
				s := newStage(t, "-Wl,"+id)
				whole := s.record(t, rounds, hostWords(heaptape, how)...)
				testkit.Equal(t, "names", markerNames(whole), strings.ReplaceAll(unprivileged, "?", "hidden"))
				testkit.Equal(t, "warnings", whole.Catalog.Warnings, "[]")
				if how == "chdir" {
					testkit.Contains(t, fmt.Sprint(whole.Modules), s.path("first.so"))
				}
			})
			t.Run(how+id+" unprivileged", func(t *testing.T) {
				t.Parallel()
				s := newStage(t, "-Wl,"+id)
				testkit.Run(t, "cp", heaptape, s.path("heaptape"))
				nobody := []string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", "HOME=" + string(s)}
				whole := s.record(t, rounds, append(nobody, hostWords("./heaptape", how)...)...)
				testkit.Equal(t, "names", markerNames(whole), unprivileged)
				testkit.Contains(t, fmt.Sprint(functions(whole.Catalog, markers(whole)[0].Stack)), "enter use main")
				warned := strings.Contains(fmt.Sprint(whole.Catalog.Warnings), "only the functions that it exports")
				testkit.Equal(t, "warned", warned, strings.Contains(unprivileged, "?"))
			})
		}
	}
}

func TestACopySuppliesWhatMemoryLacked(t *testing.T) {
	testkit.Slow(t)
	needRoot(t)
	s, copies := newStage(t, "-g0", "-Wl,--build-id"), t.TempDir()
	testkit.Run(t, "cp", s.path("first.so"), copies)
	s.record(t, 1, append([]string{"setpriv", "--bounding-set=-sys_admin,-checkpoint_restore"}, hostWords(heaptape, "unlinked")...)...)
	testkit.Equal(t, "named without it", slices.Contains(siteNames(t, s.path("trace")), "hidden"), false)
	testkit.Equal(t, "named with it", slices.Contains(siteNames(t, s.path("trace"), "--debug-dir", copies), "hidden"), true)
}

func TestNamesFromAnotherMountNamespace(t *testing.T) {
	testkit.Slow(t)
	needRoot(t)
	for _, id := range []string{"--build-id", "--build-id=none"} {
		s := newStage(t, "-Wl,"+id)
		script := "mount --bind second.so first.so && exec ./host stay ./first.so none"
		whole := s.record(t, 1, heaptape, "record", "-o", "trace", "unshare", "--mount", "sh", "-c", script)
		testkit.Equal(t, id, markerNames(whole), "[second hidden]")
	}
}

// The process may be gone before the recorder looks. Then there is a warning, and never the other file's name.
func TestNamesOfAProcessThatEndsAtOnce(t *testing.T) {
	testkit.Slow(t)
	for _, id := range []string{"--build-id", "--build-id=none"} {
		whole := newStage(t, "-Wl,"+id).record(t, 0, hostWords(heaptape, "replaced")...)
		if names := markerNames(whole); names[0] != "first" {
			testkit.Equal(t, id, names, "[? ?]")
			testkit.Contains(t, fmt.Sprint(whole.Catalog.Warnings), "first.so was deleted, replaced or out of reach")
		}
		whole = newStage(t, "-Wl,"+id).record(t, 0, hostWords(heaptape, "stay")...)
		testkit.Equal(t, id, markerNames(whole), "[first hidden]")
	}
}

// moveProgramHeaders puts them in a new segment at the file's end, as only some versions of patchelf do.
func moveProgramHeaders(t *testing.T, path string) {
	file, order := []byte(contents(t, path)), binary.LittleEndian
	var header elf.Header64
	binary.Decode(file, order, &header)
	table := slices.Clone(file[header.Phoff:][:header.Phnum*header.Phentsize])
	const page = 1 << 16
	file = append(file, make([]byte, page-len(file)%page)...)
	header.Phoff, header.Phnum = uint64(len(file)), header.Phnum+1
	size := uint64(header.Phnum * header.Phentsize)
	table, _ = binary.Append(table, order, elf.Prog64{
		Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R), Off: header.Phoff, Vaddr: 1 << 20, Filesz: size, Memsz: size, Align: page,
	})
	binary.Encode(file, order, header)
	os.WriteFile(path, append(file, table...), 0o755)
}

func TestNamesWhateverTheLayout(t *testing.T) {
	testkit.Slow(t)
	const (
		dropSections = "llvm-objcopy --strip-sections first.so"
		moveTables   = "patchelf --set-rpath /$(printf %09000d 0) first.so && patchelf --add-needed libm.so.6 first.so host"
		miniDebug    = "objcopy --only-keep-debug first.so mini && objcopy -S -K hidden mini && xz mini && " +
			"strip first.so && objcopy --add-section .gnu_debugdata=mini.xz first.so"
	)
	for name, c := range map[string]struct{ flags, script, want string }{
		"no sections, GNU hash":  {"--hash-style=gnu", dropSections, "[first ?]"},
		"no sections, SysV hash": {"--hash-style=sysv", dropSections, "[first ?]"},
		"sections cut off":       {"--build-id", "truncate -s -200 first.so", "[first ?]"},
		"patchelf":               {"--build-id", moveTables, "[first hidden]"},
		"headers moved":          {"--build-id", "", "[first hidden]"},
		"not at zero":            {"-Ttext-segment=0x10000000", "", "[first hidden]"},
		"gaps":                   {"-z,max-page-size=0x200000", "", "[first hidden]"},
		"gaps and no build ID":   {"-z,max-page-size=0x200000,--build-id=none", "", "[first hidden]"},
		"MiniDebugInfo":          {"--build-id", miniDebug, "[first hidden]"},
	} {
		for _, how := range []string{"stay", "unlinked"} {
			t.Run(name+", "+how, func(t *testing.T) {
				t.Parallel()
				testkit.Need(t, "llvm-objcopy", "patchelf", "xz", "setpriv")
				s := newStage(t, "-Wl,"+c.flags)
				testkit.Run(t, "sh", "-c", `cd "$0"; `+c.script, string(s))
				if name == "headers moved" {
					moveProgramHeaders(t, s.path("first.so"))
				}
				words, want := hostWords(heaptape, how), c.want
				if how == "unlinked" { // only memory is left
					want = "[first ?]"
					if os.Getuid() == 0 {
						words = append([]string{"setpriv", "--bounding-set=-sys_admin,-checkpoint_restore"}, words...)
					}
				}
				whole := s.record(t, 1, words...)
				testkit.Equal(t, "names", markerNames(whole), want)
				stack := markers(whole)[0].Stack
				testkit.Contains(t, fmt.Sprint(functions(whole.Catalog, stack)), "enter use main")
				module := whole.Module(whole.Location(whole.Stack(stack).Location).Module)
				testkit.Equal(t, "has a build ID", module.BuildID != "", !strings.Contains(c.flags, "=none"))
			})
		}
	}
}

func siteNames(t *testing.T, path string, flags ...string) (names []string) {
	t.Helper()
	for _, site := range reportOn(t, path, append(flags, "--top", "100")...).Sites.Count {
		names = append(names, site.Function)
	}
	return names
}

func hasSignatureSites(t *testing.T, path string) {
	t.Helper()
	names := siteNames(t, path)
	for _, want := range []string{
		"Catalog::load", "Catalog::operator()", "Catalog::operator<", "Catalog::operator<< <long>", "Catalog::operator char const*",
		"(anonymous namespace)::make<unsigned int>",
	} {
		if !slices.Contains(names, want) {
			t.Errorf("no site %s in %q", want, names)
		}
	}
}

func TestHeaptrackNamesAreLikeOurs(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "heaptrack")
	program, directory := testkit.CompileWith(t, "g++", "signatures.cc", "-g0"), t.TempDir()
	hasSignatureSites(t, record(t, program).path)
	run(t, "heaptrack", "-o", directory+"/theirs", program)
	theirs, _ := filepath.Glob(directory + "/theirs.*")
	hasSignatureSites(t, theirs[0])
}

func TestMtraceNames(t *testing.T) {
	testkit.Slow(t)
	library := testkit.Library(t, "libc_malloc_debug.so.0")
	for _, layout := range []string{"-pie", "-no-pie"} {
		program, log := testkit.CompileWith(t, "g++", "signatures.cc", "-g0", "-DMTRACE", layout), t.TempDir()+"/log"
		run(t, "env", "LD_PRELOAD="+library, "MALLOC_TRACE="+log, program)
		hasSignatureSites(t, log)
		if layout == "-no-pie" { // as an older glibc writes it
			hasSignatureSites(t, write(t, "whole", strings.ReplaceAll(contents(t, log), program+":[0x", program+":[0x40")))
		}
	}
}
