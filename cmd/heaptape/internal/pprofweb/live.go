package pprofweb

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

// ServeLive answers on a listener as a Go service does for its heap, until the listener is closed.
// However many clients there are, and however slow, write is called by one at a time, and at most once
// a second for each of the two pages.
func ServeLive(listener net.Listener, write func(w io.Writer, defaultType string) error) {
	const mostConnections, patience = 16, 10 * time.Second
	var one sync.Mutex
	page := func(defaultType string) http.HandlerFunc {
		var profile []byte
		var made time.Time
		var err error
		return func(w http.ResponseWriter, request *http.Request) {
			if query := request.URL.Query(); query.Get("seconds") != "" || query.Get("debug") != "" && query.Get("debug") != "0" {
				http.Error(w, "only the plain profile is served; for a difference, fetch two and use pprof's -base", http.StatusBadRequest)
				return
			}
			one.Lock()
			if time.Since(made) > time.Second {
				var buffer bytes.Buffer
				err = write(&buffer, defaultType)
				profile, made = buffer.Bytes(), time.Now()
			}
			body, failure := profile, err
			one.Unlock()
			if failure != nil {
				http.Error(w, failure.Error(), http.StatusInternalServerError)
				return
			}
			http.NewResponseController(w).SetWriteDeadline(time.Now().Add(patience))
			w.Header().Set("Content-Type", "application/octet-stream")
			w.Write(body)
		}
	}
	pages := http.NewServeMux()
	pages.Handle("GET /debug/pprof/heap", page("inuse_space"))
	pages.Handle("GET /debug/pprof/allocs", page("alloc_space"))
	pages.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "heaptape serves /debug/pprof/heap and /debug/pprof/allocs", http.StatusNotFound)
	})
	server := &http.Server{Handler: guarded(listener, pages), ReadTimeout: patience / 4, WriteTimeout: patience,
		MaxHeaderBytes: 16 << 10, ErrorLog: log.New(io.Discard, "", 0)}
	server.SetKeepAlivesEnabled(false)
	server.Serve(netutil.LimitListener(listener, mostConnections))
}
