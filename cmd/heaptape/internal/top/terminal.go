// Package top shows a recording in progress on a terminal.
package top

import (
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/report"
	"golang.org/x/term"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l" // another screen, with no cursor and no wrapping
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
)

// Run takes the terminal over until the user quits. ended gives the result of following the trace.
func Run(live *report.Live, ended <-chan error) error {
	input := int(os.Stdin.Fd())
	before, err := term.MakeRaw(input)
	if err != nil {
		return err
	}
	defer term.Restore(input, before)
	os.Stdout.WriteString(enterScreen)
	defer os.Stdout.WriteString(leaveScreen)

	signals, keys, reports := make(chan os.Signal, 1), make(chan string), make(chan *report.Report)
	signal.Notify(signals, syscall.SIGWINCH, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT)
	go readKeys(keys)
	v, due, asking := &view{}, time.After(100*time.Millisecond), false
	for asked := ""; ; {
		draw(v)
		select {
		case <-due:
			asked, asking, due = v.opened, true, nil
			go func(site string) { reports <- live.Report(site) }(asked) // names can take seconds, and keys must not wait
		case r := <-reports:
			v.update(r, time.Now())
			asking, due = false, time.After(time.Second)
		case err := <-ended:
			if err != nil {
				return err
			}
			v.hasEnded = true
		case key, open := <-keys:
			if !open || !v.press(key) {
				return nil
			}
		case s := <-signals:
			if s != syscall.SIGWINCH {
				return nil
			}
		}
		if v.opened != "" && v.opened != asked && !asking {
			due = time.After(0)
		}
	}
}

func draw(v *view) {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || height == 0 {
		width, height = 80, 24
	}
	os.Stdout.WriteString("\x1b[H" + strings.Join(v.lines(width, height), "\x1b[K\r\n") + "\x1b[K\x1b[J")
}

// readKeys sends each key, an arrow by the last letter of its sequence with ESC before it.
func readKeys(keys chan<- string) {
	defer close(keys)
	for buffer := make([]byte, 256); ; {
		n, err := os.Stdin.Read(buffer)
		if err != nil {
			return
		}
		for typed := string(buffer[:n]); typed != ""; {
			if len(typed) >= 3 && typed[0] == '\x1b' && (typed[1] == '[' || typed[1] == 'O') {
				keys <- typed[:1] + typed[2:3]
				typed = typed[3:]
			} else {
				keys <- typed[:1]
				typed = typed[1:]
			}
		}
	}
}
