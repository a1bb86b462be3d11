//go:build realworld

package realworld

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

const success = "exit status 0"

// An outcome is all that a user sees of a run.
type outcome struct {
	status string
	stdout string
	stderr string
	files  string // a line for each output file, with its digest
}

func (o outcome) String() string {
	return fmt.Sprintf("%s\nstdout: %s\nstderr: %s", o.status, tail(o.stdout), tail(o.stderr))
}

var heaptapeLine = regexp.MustCompile(`(?m)^heaptape: .*\n`)

// requireSame ends the test if recording changed anything but to add heaptape's own messages.
func requireSame(t *testing.T, alone, recorded outcome) {
	t.Helper()
	compareLines(t, "the status", alone.status, recorded.status)
	compareLines(t, "stdout", alone.stdout, recorded.stdout)
	compareLines(t, "stderr", alone.stderr, heaptapeLine.ReplaceAllString(recorded.stderr, ""))
	compareLines(t, "the list of output files", alone.files, recorded.files)
	if t.Failed() {
		t.Fatal("the recorded run:", recorded)
	}
}

// compareLines reports the first line at which two texts differ.
func compareLines(t *testing.T, what, alone, recorded string) {
	t.Helper()
	if alone == recorded {
		return
	}
	same := 0
	for same < min(len(alone), len(recorded)) && alone[same] == recorded[same] {
		same++
	}
	start := strings.LastIndexByte(alone[:same], '\n') + 1
	t.Errorf("%s differs from line %d:\n   alone: %.300q\nrecorded: %.300q",
		what, strings.Count(alone[:start], "\n")+1, alone[start:], recorded[start:])
}

// tail returns as much of the end of a text as suits a message.
func tail(text string) string {
	return strings.ToValidUTF8(text[max(0, len(text)-1500):], "?")
}
