package main

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestGroupSignalReachesAProgramThatLeftTheGroup(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "setsid")
	s := &server{t: t, path: filepath.Join(t.TempDir(), "x.tape.zst")}
	s.start(heaptape, "record", "-o", s.path, "setsid", testkit.Compile(t, "listener.c"))
	var program int
	fmt.Fscanln(s.out, &program)
	if group, err := syscall.Getpgid(program); group != program {
		t.Fatalf("the program, %d, is in group %d (%v)", program, group, err)
	}
	// The listener ends with its input, so a lost signal fails the test instead of hanging it.
	defer time.AfterFunc(20*time.Second, func() { s.in.Close() }).Stop()

	recorder := s.command.Process.Pid
	syscall.Kill(-recorder, syscall.SIGTERM)
	s.expect(fmt.Sprintf("%d 0\n", syscall.SIGTERM))
	syscall.Kill(recorder, 64) // any second copy would come before this
	s.expect("64 0\n")
	s.stop()
}
