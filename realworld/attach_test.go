//go:build realworld && soak

package realworld

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/testkit"
)

// attachOnce records a process for a while, demands a sound trace, and returns its calls and the longest pause.
func attachOnce(t *testing.T, pid int, duration string) (calls int, pause time.Duration) {
	t.Helper()
	path := filepath.Join(scratch, "attached.tape.zst")
	said, err := exec.Command(heaptape, "attach", "--force", "-o", path, "--duration", duration, fmt.Sprint(pid)).CombinedOutput()
	if err != nil || strings.Contains(string(said), "keeps the hooks") {
		t.Fatalf("%v\n%s", err, said)
	}
	for _, count := range readRecording(t, path).calls {
		calls += count
	}
	if verdict, err := exec.Command(heaptape, "check", path).CombinedOutput(); err != nil && calls > 0 {
		t.Errorf("%s", verdict)
	}
	_, rest, _ := strings.Cut(string(said), "paused was ")
	line, _, _ := strings.Cut(rest, "\n")
	pause, err = time.ParseDuration(strings.ReplaceAll(line, " ", ""))
	must(t, err)
	return calls, pause
}

func TestSoakAThousandAttaches(t *testing.T) {
	testkit.Need(t, "cc")
	command := exec.Command(testkit.Compile(t, "attachee.c"), words("churn load registers spawn epoll receive")...)
	command.Env, command.Stderr = []string{"PLUGIN=" + testkit.Compile(t, "plugin.c", "-shared", "-fPIC")}, os.Stderr
	out, _ := command.StdoutPipe()
	must(t, command.Start())
	defer command.Wait()
	defer command.Process.Kill()
	out.Read(make([]byte, 1))
	var pauses []time.Duration
	var first uint64
	for i := range 1000 {
		_, pause := attachOnce(t, command.Process.Pid, "5ms")
		pauses = append(pauses, pause)
		if i == 10 {
			first = procfs.Status(command.Process.Pid).Bytes("VmRSS")
		}
	}
	if last := procfs.Status(command.Process.Pid).Bytes("VmRSS"); last == 0 || last > first+4<<20 {
		t.Errorf("its resident memory went from %d to %d bytes", first, last)
	}
	slices.Sort(pauses)
	t.Logf("longest pause of each attach: median %v, 99th percentile %v, most %v", pauses[500], pauses[990], pauses[999])
}

// Each server is attached to again and again, while a client checks every answer.
func TestSoakAttachToServers(t *testing.T) {
	web := func(t *testing.T, port string) {
		var clients sync.WaitGroup
		for client := range 4 {
			clients.Go(func() { nginxSite{"http://127.0.0.1:" + port}.storeAndFetch(t, client, 0, 300) })
		}
		clients.Wait()
	}
	client := func(script string) func(*testing.T, string) {
		return func(t *testing.T, port string) {
			if said, err := exec.Command("bash", "-euo", "pipefail", "-c", script, port).CombinedOutput(); err != nil {
				t.Errorf("%v\n%s", err, said)
			}
		}
	}
	for _, s := range []struct {
		name, start string
		load        func(t *testing.T, port string)
	}{
		{"redis-server", `exec redis-server --bind 127.0.0.1 --port $0 --save '1 1000'`,
			client(`redis-benchmark -p $0 -n 10000 -r 10000 -t set,get,lpush,lpop,hset,sadd -q; redis-cli -p $0 info stats | grep total_error_replies:0`)},
		{"nginx", `mkdir files; sed -i "s/PORT/$0/; s/^worker_processes.*/master_process off;/" nginx.conf; exec nginx -p . -c nginx.conf -e stderr`, web},
		{"postgres", `initdb --no-sync --auth=trust -U tester -D data; exec postgres -D data -h 127.0.0.1 -p $0 -k '' -c fsync=off`,
			client(`export PGHOST=127.0.0.1 PGPORT=$0 PGDATABASE=postgres PGUSER=tester; until pg_isready -q; do sleep 0.1; done
				pgbench -i -q; pgbench -C -c 4 -t 50 | grep 'failed transactions: 0 '`)},
		{"python3", `exec /usr/bin/python3 echo.py $0`, web},
		{"node", `exec node echo.js $0`, web},
		{"java", `exec java Echo.java $0`, web},
	} {
		t.Run(s.name, func(t *testing.T) {
			testkit.Need(t, s.name)
			w, port := newWorkplace(t, s.name == "postgres"), freePort(t)
			w.reset(t, "testdata/servers")
			server := w.start(t, 10*time.Minute, append(shell(s.start), port))
			defer func() { killFamily(server.Process.Pid); server.Wait() }()
			awaitPort(t, port)

			var load sync.WaitGroup
			var enough atomic.Bool
			load.Go(func() {
				for !enough.Load() && !t.Failed() {
					s.load(t, port)
				}
			})
			defer load.Wait()
			defer enough.Store(true)
			var all int
			var longest time.Duration
			for range 10 {
				calls, pause := attachOnce(t, server.Process.Pid, "400ms")
				all, longest = all+calls, max(longest, pause)
			}
			if t.Logf("%d calls; the longest pause was %v", all, longest); all < 1000 {
				t.Error("too few calls were recorded")
			}
		})
	}
}

func awaitPort(t *testing.T, port string) {
	t.Helper()
	for range 600 {
		if connection, err := net.Dial("tcp", "127.0.0.1:"+port); err == nil {
			connection.Close()
			return
		}
		time.Sleep(50 * time.Millisecond)
	}
	t.Fatal("the server never listened")
}
