package main

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/pprof/profile"
	"github.com/heaptape/heaptape/internal/testkit"
)

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for range 300 {
		if holds() {
			return
		}
		time.Sleep(100 * time.Millisecond)
	}
	t.Fatal("it never came about that ", what)
}

// startServing records attachee.c with --http, and returns the server's address.
func startServing(t *testing.T, flags ...string) (g *target, address string) {
	g = &target{server: &server{t: t}}
	g.command = prepare(t, append(append([]string{heaptape, "record", "--http=:0"}, flags...), testkit.Compile(t, "attachee.c"))...)
	g.in, _ = g.command.StdinPipe()
	out, _ := g.command.StdoutPipe()
	said, _ := g.command.StderrPipe()
	g.out = bufio.NewReader(out)
	g.command.Start()
	t.Cleanup(func() { g.in.Close(); g.command.Wait() })
	line, _ := bufio.NewReader(said).ReadString('\n')
	g.expect("ready\n")
	return g, regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(line)
}

func scrape(t *testing.T, url string) *profile.Profile {
	t.Helper()
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	p, err := profile.Parse(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// inMark sums the values of the samples whose site is mark.
func inMark(p *profile.Profile) (sums [4]int64) {
	for _, s := range p.Sample {
		for i := 0; i < len(sums) && s.Location[0].Line[0].Function.Name == "mark"; i++ {
			sums[i] += s.Value[i]
		}
	}
	return sums
}

func TestTheLiveProfileKeepsTheScrapersRules(t *testing.T) {
	t.Parallel()
	for _, flags := range []string{"--no-trace", "--keep-pid --sample=1"} {
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			g, address := startServing(t, strings.Fields(flags)...)
			stuck, _ := net.Dial("tcp", address) // it asks, and never reads
			defer stuck.Close()
			fmt.Fprint(stuck, "GET /debug/pprof/heap HTTP/1.1\r\n")

			// The fork's calls must stay in the counts once it has ended.
			var p *profile.Profile
			for i, command := range []string{"m", "f", "m"} {
				g.order(command)
				eventually(t, "the calls are counted", func() bool {
					p = scrape(t, "http://"+address+"/debug/pprof/allocs")
					return inMark(p) == [4]int64{int64(100 * (i + 1)), int64(100 * (i + 1) * marker), 0, 0}
				})
			}
			var types []string
			for _, sampleType := range p.SampleType {
				types = append(types, sampleType.Type+"/"+sampleType.Unit)
			}
			testkit.Equal(t, "types", types, "[alloc_objects/count alloc_space/bytes inuse_objects/count inuse_space/bytes]")
			for i, m := range p.Mapping {
				testkit.Equal(t, "a mapping's ID", m.ID, i+1)
			}
			testkit.Equal(t, "it is stamped now", time.Since(time.Unix(0, p.TimeNanos)) < time.Minute, true)
			testkit.Equal(t, "the heap page's default", scrape(t, "http://"+address+"/debug/pprof/heap").DefaultSampleType, "inuse_space")
			files, _ := filepath.Glob(g.command.Dir + "/*")
			testkit.Equal(t, "it wrote a file", len(files) > 0, flags != "--no-trace")

			request, _ := http.NewRequest("GET", "http://"+address+"/debug/pprof/heap", nil)
			request.Host = "example.com"
			response, err := http.DefaultClient.Do(request)
			if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusForbidden {
				t.Errorf("another host's name got %v, %v", response, err)
			}
		})
	}
	testkit.Contains(t, run(t, heaptape, "record", "--no-trace", "true").stderr, "needs --http")
}

func TestTopInATerminal(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "tmux")
	directory, err := os.MkdirTemp("", "top") // short enough for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(directory)
	tmux := func(words ...string) string {
		said, _ := exec.Command("tmux", append([]string{"-f", os.DevNull, "-S", directory + "/socket"}, words...)...).CombinedOutput()
		return string(said)
	}
	defer tmux("kill-server")
	var screen string
	defer func() { t.Log(screen) }()
	shows := func(pattern string) {
		t.Helper()
		eventually(t, "the screen shows "+pattern, func() bool {
			screen = tmux("capture-pane", "-p")
			return regexp.MustCompile(pattern).MatchString(screen)
		})
	}
	s := startServer(t)
	s.ask(1000)
	testkit.Contains(t, run(t, heaptape, "top", s.path).stderr, "needs a terminal")
	tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-c", `"$0" top "$1"; echo "status $?"; sleep 100`, heaptape, s.path)
	shows(`Heap \d.*RSS [\d.]+ MiB`)
	s.ask(50000)
	tmux("send-keys", "c")
	shows(`by calls\n.*  main\n.* [1-9][\d,]*  mark\n`)
	tmux("send-keys", "Down")
	tmux("send-keys", "Enter")
	shows(`Stacks of mark\n.*51,000 calls\n +mark \(marker.h:\d+\)\n +main`)
	tmux("send-keys", "Escape")
	s.stop()
	shows(`(?s)the recording has ended.*q quit`)
	tmux("send-keys", "q")
	shows(`^status 0`)
}
