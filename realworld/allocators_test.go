//go:build realworld && soak

package realworld

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/testkit"
)

// buildSimdJSON uses the network, and keeps what it builds for the next run.
func buildSimdJSON(t *testing.T, features, lto string) string {
	t.Helper()
	testkit.Need(t, "cargo")
	cache, err := os.UserCacheDir()
	must(t, err)
	directory := filepath.Join(cache, "heaptape-workloads")
	testkit.Run(t, "env", "RUSTC_BOOTSTRAP=1", "CARGO_PROFILE_RELEASE_LTO="+lto, "cargo", "build", "--quiet", "--release", "--features="+features,
		"--manifest-path", testkit.Path("testdata/workloads/simd-json/Cargo.toml"), "--target-dir", directory)
	return filepath.Join(directory, "release/simd-json-workload")
}

// parsing returns the calls of a recording from the first large document on, and so without those of start-up.
func parsing(t *testing.T, path string) (events []trace.Event) {
	t.Helper()
	testkit.Run(t, heaptape, "check", path)
	whole := testkit.Read(t, path)
	testkit.Equal(t, "warnings", whole.Warnings, "[]")
	for _, e := range whole.Events {
		if e.Kind <= trace.Realloc && (events != nil || e.Size >= 1<<20) {
			events = append(events, e)
		}
	}
	return events
}

func totals(events []trace.Event) (sum [2]uint64) {
	for _, e := range events {
		sum = [2]uint64{sum[0] + 1, sum[1] + e.Size}
	}
	return sum
}

func recordedAndAttached(t *testing.T, program string) (recorded, attached []trace.Event) {
	t.Helper()
	first, second := filepath.Join(t.TempDir(), "x.zst"), filepath.Join(t.TempDir(), "x.zst")
	testkit.Run(t, heaptape, "record", "-o", first, program, "1")

	target := exec.Command(program, "1", "wait")
	in, _ := target.StdinPipe()
	out, _ := target.StdoutPipe()
	must(t, target.Start())
	defer in.Close()
	out.Read(make([]byte, 16))
	attach := exec.Command(heaptape, "attach", "-o", second, fmt.Sprint(target.Process.Pid))
	said, _ := attach.StderrPipe()
	must(t, attach.Start())
	line, _ := bufio.NewReader(said).ReadString('\n')
	testkit.Contains(t, line, "attached to")
	in.Close()
	must(t, target.Wait())
	must(t, attach.Wait())
	return parsing(t, first), parsing(t, second)
}

// The program makes the same calls on any allocator.
func TestSoakRustAllocators(t *testing.T) {
	for _, lto := range []string{"false", "true"} {
		system, _ := recordedAndAttached(t, buildSimdJSON(t, "", lto))
		for _, features := range []string{"tikv-jemallocator", "mimalloc", "smmalloc,heaptape"} {
			t.Run(features+" lto="+lto, func(t *testing.T) {
				recorded, attached := recordedAndAttached(t, buildSimdJSON(t, features, lto))
				testkit.Equal(t, "calls and bytes", []any{totals(recorded), totals(attached)}, []any{totals(system), totals(system)})
				t.Log(totals(system))
				if strings.Contains(features, "smmalloc") {
					fallInTheModelsClasses(t, recorded)
				}
			})
		}
	}
}

// smalloc's heap starts at a multiple of 2 GiB, so the first block's class gives its base.
func fallInTheModelsClasses(t *testing.T, events []trace.Event) {
	model, _ := core.NewModel(core.Config{})
	thread, slots := model.NewThread(), map[uint64]core.Offset{}
	var base uint64
	for _, e := range events {
		old, known := slots[e.Old]
		if e.Old != 0 && !known { // it is from before these events
			delete(slots, e.Addr)
			continue
		}
		slot := thread.Realloc(old, e.Size, e.Align)
		slots[e.Addr] = slot
		base = cmp.Or(base, (e.Addr-uint64(slot.Class())<<34)&^(1<<31-1))
		if real := core.Offset(e.Addr - base).Class(); real != slot.Class() {
			t.Fatalf("event %d, for %d bytes, is in class %d, and the model's in %d", e.Position, e.Size, real, slot.Class())
		}
	}
	if len(slots) < 1000 {
		t.Errorf("only %d addresses were compared", len(slots))
	}
}
