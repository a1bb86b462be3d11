package debuginfod

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/heaptape/heaptape/internal/testkit"
)

const id = "0123456789abcdef"

func debugFile(t *testing.T) []byte {
	contents, _ := os.ReadFile(testkit.Compile(t, "plugin.c", "-shared", "-fPIC", "-Wl,--build-id=0x"+id))
	return contents
}

// serve makes a server the only one, with an empty cache, and counts its requests.
func serve(t *testing.T, handler http.HandlerFunc) (cache string, requests *atomic.Int32) {
	cache, requests = t.TempDir(), new(atomic.Int32)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		handler(w, r)
	}))
	t.Cleanup(server.Close)
	t.Setenv("DEBUGINFOD_URLS", strings.Replace(server.URL, "//", "//user:secret@", 1)+"/")
	t.Setenv("DEBUGINFOD_CACHE_PATH", cache)
	return cache, requests
}

func TestOffUnlessAsked(t *testing.T) {
	t.Setenv("DEBUGINFOD_URLS", " ")
	testkit.Equal(t, "no client", FromEnvironment() == nil, true)
}

func TestFetchesOnceFromTheServerThatHasIt(t *testing.T) {
	contents := debugFile(t)
	serve(t, http.NotFound)
	empty := os.Getenv("DEBUGINFOD_URLS")
	cache, requests := serve(t, func(w http.ResponseWriter, r *http.Request) {
		testkit.Equal(t, "request", r.URL.Path, "/buildid/"+id+"/debuginfo")
		w.Write(contents)
	})
	t.Setenv("DEBUGINFOD_URLS", empty+" "+os.Getenv("DEBUGINFOD_URLS"))
	for range 2 {
		path, err := FromEnvironment().Fetch(id)
		testkit.Equal(t, "result", []any{path, err, requests.Load()}, []any{filepath.Join(cache, id, "debuginfo"), nil, 1})
	}
}

func TestRemembersAMissForAWhile(t *testing.T) {
	cache, requests := serve(t, http.NotFound)
	for i, want := range []int{1, 1, 2, 2} {
		if i == 2 {
			os.Chtimes(filepath.Join(cache, id, "debuginfo"), time.Time{}, time.Now().Add(-time.Hour))
		}
		_, err := FromEnvironment().Fetch(id)
		testkit.Equal(t, "result", []any{errors.Is(err, ErrNotFound), requests.Load()}, []any{true, want})
	}
}

func TestMalformedIDsGoNowhere(t *testing.T) {
	cache, requests := serve(t, http.NotFound)
	for _, bad := range []string{"", "../x", "abcd/..", "abc", "abcd\n", "abcd?", strings.Repeat("ab", 200)} {
		_, err := FromEnvironment().Fetch(bad)
		testkit.Contains(t, fmt.Sprint(err), "malformed")
	}
	entries, _ := os.ReadDir(cache)
	testkit.Equal(t, "requests and entries", []any{requests.Load(), len(entries)}, "[0 0]")
}

func TestFailuresLeaveNothingInTheCache(t *testing.T) {
	contents := debugFile(t)
	t.Setenv("DEBUGINFOD_MAXSIZE", "100000")
	for want, handler := range map[string]http.HandlerFunc{
		"another build ID":   func(w http.ResponseWriter, _ *http.Request) { w.Write(contents) },
		"no ELF file":        func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") },
		"DEBUGINFOD_MAXSIZE": func(w http.ResponseWriter, _ *http.Request) { w.Write(make([]byte, 300000)) },
		"503":                func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) },
		"unexpected EOF":     func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "9") },
	} {
		cache, _ := serve(t, handler)
		_, err := FromEnvironment().Fetch("abcd")
		testkit.Contains(t, fmt.Sprint(err), want, "http://127.0.0.1")
		left, _ := filepath.Glob(cache + "/*/*")
		testkit.Equal(t, want, left, "[]")
	}
}

func TestAServerThatStallsIsAskedOnce(t *testing.T) {
	t.Setenv("DEBUGINFOD_TIMEOUT", "0.2")
	for _, starts := range []bool{false, true} {
		_, requests := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if starts {
				w.(http.Flusher).Flush()
			}
			<-r.Context().Done()
		})
		client := FromEnvironment()
		for _, wanted := range []string{"abcd", "abce"} {
			_, err := client.Fetch(wanted)
			testkit.Contains(t, fmt.Sprint(err), "DEBUGINFOD_TIMEOUT")
		}
		testkit.Equal(t, "asked again", requests.Load() > 1, false)
	}
}
