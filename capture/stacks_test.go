package capture

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// recordWith uses the clock that an emulated program shares with us.
func recordWith(t *testing.T, library string, words ...string) (testkit.Trace, string) {
	t.Helper()
	directory := t.TempDir()
	file, _ := os.Create(filepath.Join(directory, "trace"))
	stdout, _ := os.Create(filepath.Join(directory, "stdout"))
	defer file.Close()
	defer stdout.Close()
	command := exec.Command(words[0], words[1:]...)
	command.Stdout, command.Stderr = stdout, os.Stderr
	recording, err := beginWith(command, file, Options{}, 0, library, rings.Monotonic)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := recording.Finish(); err != nil || recording.Wait() != 0 {
		t.Fatalf("%v: %v, status %#x", words, err, recording.Wait())
	}
	printed, _ := os.ReadFile(stdout.Name())
	return testkit.Read(t, file.Name()), string(printed)
}

func shimBuiltBy(t *testing.T, compiler string, flags ...string) string {
	t.Helper()
	if compiler == "cc" && len(flags) == 0 {
		return nativeShim(t)
	}
	testkit.Slow(t)
	testkit.Need(t, compiler)
	library := filepath.Join(t.TempDir(), "shim.so")
	if err := shim.Build(compiler, library, flags...); err != nil {
		t.Fatal(err)
	}
	return library
}

func nativeShim(t *testing.T) string {
	library, err := shim.Path()
	if err != nil {
		t.Fatal(err)
	}
	return library
}

// matchLibgcc compares a trace of stacks.c with what that printed.
func matchLibgcc(t *testing.T, whole testkit.Trace, printed string) {
	t.Helper()
	stacks := map[string]trace.StackID{}
	for _, e := range whole.Events {
		if e.Kind == trace.Malloc {
			stacks[strconv.FormatUint(e.Size, 10)] = e.Stack
		}
	}
	if strings.Count(printed, "\n") < 6000 {
		t.Fatal("too few stacks were printed")
	}
	for line := range strings.Lines(printed) {
		fields := strings.Fields(line)
		var ours []uint64
		for id := whole.Stack(stacks[fields[0]]).Caller; id != 0; id = whole.Stack(id).Caller {
			ours = append(ours, whole.Location(whole.Stack(id).Location).Address)
		}
		// Ours are one less, but for an instruction that a signal interrupted.
		inexact := 0
		if !slices.EqualFunc(ours, fields[1:], func(address uint64, text string) bool {
			theirs, _ := strconv.ParseUint(text, 10, 64)
			if address == theirs {
				inexact++
			}
			return address+1 == theirs || address == theirs && inexact == 1
		}) {
			t.Fatalf("libgcc saw %swe saw %v", line, ours)
		}
	}
}

func TestStacksMatchLibgcc(t *testing.T) {
	for _, build := range []string{"cc", "cc -O0", "cc -fno-omit-frame-pointer", "cc -fno-pie -no-pie", "clang -fuse-ld=lld"} {
		t.Run(build, func(t *testing.T) {
			t.Parallel()
			words := strings.Fields(build)
			if len(words) > 1 {
				testkit.Slow(t)
			}
			if words[0] == "clang" {
				testkit.Need(t, "ld.lld")
			}
			whole, printed := recordWith(t, nativeShim(t), testkit.CompileWith(t, words[0], "stacks.c", words[1:]...))
			matchLibgcc(t, whole, printed)
		})
	}
}

func TestOtherBuildsOfTheShim(t *testing.T) {
	testkit.Slow(t)
	for name, build := range map[string][]string{"clang": {"clang", "-fuse-ld=lld"}, "as on glibc before 2.35": {"cc", "-DWITHOUT_FIND_OBJECT"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			library := shimBuiltBy(t, build[0], build[1:]...)
			whole, printed := recordWith(t, library, testkit.Compile(t, "stacks.c"))
			matchLibgcc(t, whole, printed)

			// The loader finds this plugin only if the shim's dlopen is a tail call.
			plugin := testkit.Compile(t, "plugin.c", "-shared", "-fPIC")
			recordWith(t, library, testkit.Compile(t, "plugins.c", "-Wl,--enable-new-dtags,-rpath,"+filepath.Dir(plugin)), "keep", filepath.Base(plugin))
		})
	}
}

func TestArm64UnderEmulation(t *testing.T) {
	testkit.Slow(t)
	if runtime.GOARCH == "arm64" {
		t.Skip("the other tests run natively")
	}
	t.Parallel()
	const compiler = "aarch64-linux-gnu-gcc"
	testkit.Need(t, "qemu-aarch64")
	library := shimBuiltBy(t, compiler)
	emulate := func(source string, flags ...string) (testkit.Trace, string) {
		return recordWith(t, nativeShim(t), "env", "-u", "LD_PRELOAD", "qemu-aarch64", "-cpu", "max,pauth-impdef=on", "-L", "/usr/aarch64-linux-gnu",
			"-E", "LD_PRELOAD="+library, testkit.CompileWith(t, compiler, source, flags...))
	}
	for _, flag := range []string{"-O2", "-fomit-frame-pointer", "-mbranch-protection=pac-ret"} {
		whole, printed := emulate("stacks.c", flag)
		matchLibgcc(t, whole, printed)
	}
	for source, want := range map[string]int{"markers.c": 3, "odd_stacks.c": 33, "handover.c": 200000, "forks.c": 200200, "unchanged.c": 110000} {
		whole, _ := emulate(source)
		got := slices.DeleteFunc(whole.Events, func(e trace.Event) bool { return e.Size != 777 })
		testkit.Equal(t, source, len(got), want)
	}
}
