package rings

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"unsafe"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/testkit"
)

// The C compiler is asked to confirm each of our constants and offsets.
func TestLayoutIsTheShims(t *testing.T) {
	testkit.Need(t, "cc")
	var (
		s slot
		c control
		m *shared
	)
	var source strings.Builder
	for expression, value := range map[string]any{
		"PROTOCOL_VERSION": protocolVersion, "SLOTS": Slots, "MAX_DEPTH": MaxDepth, "MAX_TEXT": maxText, "LANES": laneCount,
		"SMALL_RING_WORDS": smallRingWords, "LARGE_RING_WORDS": largeRingWords, "NO_MODULE >> 32": NoModule >> 32,
		"RECORD_MALLOC": trace.Malloc, "RECORD_RESIZING": trace.Resizing, "RECORD_TURN": recordTurn, "RECORD_EXEC": recordExec,
		"RECORD_REAPED": recordReaped, "RECORD_WINDOW": recordWindow, "RECORD_EXITING": recordExiting, "PATCHED_LIBRARY": PatchedLibrary, "CUT_UNREADABLE": trace.CutUnreadable,
		"OBSTACLE_FILTER": FatalFilter, "OBSTACLE_ADDRESS_LIMIT": AddressLimit, "BYPASS_IMPORT": Import, "BYPASS_LOOK_UP": LookUp,
		"STACKS_ALL": StacksOnAll, "TICKS_TSC": Counter, "CLOSED_BY_SHIM": closedByShim,

		"sizeof(struct slot)": unsafe.Sizeof(s), "SLOT(ready)": unsafe.Offsetof(s.ready), "SLOT(tid)": unsafe.Offsetof(s.tid),
		"SLOT(pids.in_proc)": unsafe.Offsetof(s.pids) + unsafe.Offsetof(s.pids.InProc), "SLOT(large)": unsafe.Offsetof(s.large),
		"SLOT(started)": unsafe.Offsetof(s.started), "SLOT(name)": unsafe.Offsetof(s.name), "SLOT(head)": unsafe.Offsetof(s.head),
		"SLOT(waiting)": unsafe.Offsetof(s.waiting),

		"SHARED(control.closed)": unsafe.Offsetof(c.closed), "SHARED(control.proc_namespace)": unsafe.Offsetof(c.procNamespace),
		"SHARED(control.recorder)": unsafe.Offsetof(c.recorder), "SHARED(control.now)": unsafe.Offsetof(c.now),
		"SHARED(control.waits)": unsafe.Offsetof(c.waits), "SHARED(control.request)": unsafe.Offsetof(c.request),
		"SHARED(control.finding_leaks)":   unsafe.Offsetof(c.findingLeaks),
		"SHARED(control.sample_interval)": unsafe.Offsetof(c.sampleInterval), "SHARED(control.reply)": unsafe.Offsetof(c.reply),
		"SHARED(slots_taken)": unsafe.Offsetof(m.slotsTaken), "SHARED(lanes)": unsafe.Offsetof(m.lanes), "SHARED(slots)": unsafe.Offsetof(m.slots),
		"SHARED(banks[0].large_ring)": unsafe.Offsetof(m.banks) + unsafe.Offsetof(m.banks[0].largeRing), "sizeof(struct shared)": memorySize,
	} {
		fmt.Fprintf(&source, "_Static_assert((%s) == %d, %[1]q);\n", expression, value)
	}
	compile := exec.Command("cc", "-std=gnu11", "-fsyntax-only", "-include", testkit.Path("capture/shim/protocol.h"),
		"-DSLOT(x)=offsetof(struct slot, x)", "-DSHARED(x)=offsetof(struct shared, x)", "-xc", "-")
	compile.Stdin = strings.NewReader(source.String())
	if complaints, err := compile.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, complaints)
	}
}
