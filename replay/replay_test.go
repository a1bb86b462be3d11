package replay

import (
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay/internal/timing"
)

func TestOnlyARunnerIsTakenOver(t *testing.T) {
	for _, value := range []string{"1", "{}", fmt.Sprintf(`{"Parent": %d, "Allocator": "smalloc"}`, os.Getpid())} {
		command := exec.Command("/proc/self/exe", "-test.list=TakenOver")
		command.Env = append(os.Environ(), "HEAPTAPE_REPLAY_RUNNER="+value)
		output, err := command.Output()
		if err != nil || !strings.Contains(string(output), t.Name()) {
			t.Errorf("with %s, main did not run: %v", value, err)
		}
	}
}

func TestRunPassesOnItsOptions(t *testing.T) {
	t.Setenv("HEAPTAPE_REPLAY_RUNNER", "1")
	options := Options{Allocators: []Allocator{{Name: "smalloc"}}, Runs: 2, Latency: true, Breakdown: true, Verify: true}
	result, err := Run(testkit.Text("malloc size=100 addr=1\nmalloc size=100 addr=2\nfree addr=1"), options)
	if err != nil || result.Allocators[0].Error != "" {
		t.Fatal(result, err)
	}
	a := result.Allocators[0]
	testkit.Equal(t, "runs, frees, ok", []any{a.Runs, a.Latency["free"].Count, a.Verified.OK}, []any{2, 1, true})
	testkit.Equal(t, "breakdown", *a.Breakdown, Breakdown{RequestedBytes: 200, RoundingBytes: 56, MetadataBytes: 8192})
}

func TestCheckGivesItsVerdict(t *testing.T) {
	v, err := Check(testkit.Text("malloc size=8 addr=16\nfree addr=16\nfree addr=16"), CheckOptions{})
	if err != nil {
		t.Fatal(err)
	}
	testkit.Equal(t, "verdict", []any{v.OK, v.Calls, v.Complete, v.Positions}, []any{false, 3, true, "line"})
	f := v.Faults[0]
	testkit.Equal(t, "fault", []any{f.Kind, f.At.Position, f.Earlier.Position}, []any{"double-free", 4, 3})
}

// fill sets all that a value leads to, so that no part of it is zero.
func fill(v reflect.Value) {
	switch {
	case v.CanInt():
		v.SetInt(1)
	case v.CanUint():
		v.SetUint(1)
	case v.CanFloat():
		v.SetFloat(1)
	}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString("x")
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case reflect.Struct:
		for _, field := range v.Fields() {
			fill(field)
		}
	}
}

func TestConversionLosesNoField(t *testing.T) {
	var inner timing.Result
	fill(reflect.ValueOf(&inner).Elem())
	result := resultOf(&inner)
	row := result.Allocators[0]
	for _, part := range []any{*result, row, *row.Verified, row.Verified.Faults[0]} {
		for field, value := range reflect.ValueOf(part).Fields() {
			if value.IsZero() && field.Name != "OK" {
				t.Errorf("%T.%s is not converted", part, field.Name)
			}
		}
	}
}
