package main

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
	"github.com/heaptape/heaptape/replay"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/pflag"
)

// A program written against a release keeps working. The lists in testdata/released are that
// release's own, and only a new release may rewrite them. .ci/run holds the Go API to it too.

func keepsAll(t *testing.T, list string, present []string) {
	t.Helper()
	released := strings.Split(strings.TrimSpace(contents(t, testkit.Path("testdata/released/"+list))), "\n")
	if len(released) < 50 {
		t.Fatalf("%s has only %d lines", list, len(released))
	}
	for _, line := range released {
		if !slices.Contains(present, line) {
			t.Errorf("this was released, and has gone or changed: %s", line)
		}
	}
}

func allFlags() (lines []string) {
	for _, command := range newRoot().Commands() {
		lines = append(lines, command.Name())
		command.Flags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, fmt.Sprintf("%s --%s short=%q default=%q bare=%q", command.Name(), f.Name, f.Shorthand, f.DefValue, f.NoOptDefVal))
		})
	}
	return lines
}

func TestReleasedFlagsRemain(t *testing.T) { keepsAll(t, "flags.txt", allFlags()) }

// keysOf lists the path and the kind of each value that a type's JSON can hold.
func keysOf(path string, t reflect.Type) (lines []string) {
	switch t.Kind() {
	case reflect.Pointer:
		return keysOf(path, t.Elem())
	case reflect.Slice:
		return keysOf(path+"[]", t.Elem())
	case reflect.Map:
		return keysOf(path+"{}", t.Elem())
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(t) {
			if name, option, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				lines = append(lines, keysOf(path+"."+name+strings.Replace(option, "omitempty", "?", 1), field.Type)...)
			}
		}
		return lines
	}
	return []string{path + " " + t.Kind().String()}
}

func allKeys() []string {
	return slices.Concat(keysOf("report", reflect.TypeFor[report.Report]()), keysOf("tune", reflect.TypeFor[report.Tuning]()),
		keysOf("diff", reflect.TypeFor[report.Difference]()), keysOf("replay", reflect.TypeFor[replay.Result]()),
		keysOf("check", reflect.TypeFor[replay.Verdict]()))
}

func TestReleasedJSONKeysRemain(t *testing.T) { keepsAll(t, "json-keys.txt", allKeys()) }
