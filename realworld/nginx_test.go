//go:build realworld && soak

package realworld

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const (
	nginxClients = 8
	nginxUploads = 500 // by each client
)

// TestSoakNginx stores and fetches files while nginx reloads. The signals go to the process that
// the test started, so in the recorded run heaptape must pass them on.
func TestSoakNginx(t *testing.T) {
	port := freePort(t)
	program{
		name:         "nginx",
		inputs:       "testdata/servers",
		setup:        "mkdir files; sed -i s/PORT/" + port + "/ nginx.conf",
		command:      words("nginx -p . -c nginx.conf -e stderr"),
		during:       nginxSite{"http://127.0.0.1:" + port}.exercise,
		outputs:      words("files/*"),
		unprivileged: true,
		limit:        10 * time.Minute,
	}.compare(t)
}

type nginxSite struct{ address string }

func (s nginxSite) exercise(t *testing.T, directory string, server *os.Process) {
	s.awaitGeneration(t, "first")

	var clients sync.WaitGroup
	defer clients.Wait() // they must not outlive a test that fails
	halfway := make(chan struct{}, nginxClients)
	for client := range nginxClients {
		clients.Go(func() {
			s.storeAndFetch(t, client, 0, nginxUploads/2)
			halfway <- struct{}{}
			s.storeAndFetch(t, client, nginxUploads/2, nginxUploads)
		})
	}

	<-halfway
	path := filepath.Join(directory, "nginx.conf")
	configuration, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, []byte(strings.ReplaceAll(string(configuration), "first", "second")), 0o644))
	must(t, server.Signal(syscall.SIGHUP))
	s.awaitGeneration(t, "second")

	clients.Wait()
	must(t, server.Signal(syscall.SIGQUIT))
}

// awaitGeneration waits until the configuration of that name is the one that answers.
func (s nginxSite) awaitGeneration(t *testing.T, want string) {
	t.Helper()
	for range 600 {
		if got, _ := s.request("GET", "/generation", ""); got == want {
			return
		}
		time.Sleep(50 * time.Millisecond)
	}
	t.Fatalf("nginx never answered with its %s configuration", want)
}

// storeAndFetch uploads a range of a client's files and reads each back. It stops at a failure.
func (s nginxSite) storeAndFetch(t *testing.T, client, from, to int) {
	for n := from; n < to; n++ {
		path := fmt.Sprintf("/%d-%d", client, n)
		content := strings.Repeat(path, 1+n*7)
		if _, err := s.request("PUT", path, content); err != nil {
			t.Error(err)
			return
		}
		if got, err := s.request("GET", path, ""); err != nil || got != content {
			t.Errorf("GET %s gave %d bytes for %d, and the error %v", path, len(got), len(content), err)
			return
		}
	}
}

// A reload closes idle connections, which could fail a request even with no heaptape.
var nginxClient = http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

func (s nginxSite) request(method, path, body string) (string, error) {
	request, err := http.NewRequest(method, s.address+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	response, err := nginxClient.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode >= 300 {
		return "", fmt.Errorf("%s %s: %s", method, path, response.Status)
	}
	answer, err := io.ReadAll(response.Body)
	return string(answer), err
}
