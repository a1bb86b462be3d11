// Package pprofweb serves profiles: pprof's own web interface on one, or a recording's as it changes.
package pprofweb

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"time"

	"github.com/google/pprof/driver"
	"github.com/google/pprof/profile"
)

// Listen takes an address. One with no host is on loopback.
func Listen(address string, say func(string)) (*net.TCPListener, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = "", address
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
	if err != nil {
		return nil, fmt.Errorf("cannot serve on %s: %w", address, err)
	}
	if !isLocal(listener) {
		say("warning: anyone who can reach this address can read the profile, and any source that it shows")
	}
	return listener.(*net.TCPListener), nil
}

func isLocal(listener net.Listener) bool { return listener.Addr().(*net.TCPAddr).IP.IsLoopback() }

// guarded keeps a web page elsewhere from pointing its own host name at loopback.
func guarded(listener net.Listener, pages http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		host := (&url.URL{Host: request.Host}).Hostname()
		if isLocal(listener) && host != "localhost" && !net.ParseIP(host).IsLoopback() {
			http.Error(w, "this server answers to localhost only", http.StatusForbidden)
			return
		}
		pages.ServeHTTP(w, request)
	}
}

// Serve listens until the process ends.
func Serve(address string, data []byte, say func(string)) error {
	listener, err := Listen(address, say)
	if err != nil {
		return err
	}
	return driver.PProf(&driver.Options{
		Fetch:   fetcher(data),
		Flagset: flags{flag.NewFlagSet("pprof", flag.ContinueOnError), []string{"-http=" + listener.Addr().String(), "-no_browser", "-symbolize=none", "heaptape"}},
		UI:      quiet{},
		HTTPServer: func(server *driver.HTTPServerArgs) error {
			say(fmt.Sprintf("serving pprof on http://%s/ until Ctrl-C", listener.Addr()))
			return (&http.Server{Handler: guarded(listener, handler(server.Handlers)), ReadHeaderTimeout: time.Minute}).Serve(listener)
		},
	})
}

func handler(pages map[string]http.Handler) http.HandlerFunc {
	_, noGraphviz := exec.LookPath("dot")
	return func(w http.ResponseWriter, request *http.Request) {
		switch page := pages[request.URL.Path]; {
		case page == nil:
			http.NotFound(w, request)
		case request.URL.Path == "/" && noGraphviz != nil:
			pages["/flamegraph"].ServeHTTP(w, request)
		default:
			page.ServeHTTP(w, request)
		}
	}
}

type fetcher []byte

func (f fetcher) Fetch(string, time.Duration, time.Duration) (*profile.Profile, string, error) {
	p, err := profile.ParseData(f)
	return p, "", err
}

// flags gives pprof a command line of our making.
type flags struct {
	*flag.FlagSet
	arguments []string
}

func (f flags) StringList(name, value, usage string) *[]*string {
	return &[]*string{f.String(name, value, usage)}
}
func (flags) ExtraUsage() string   { return "" }
func (flags) AddExtraUsage(string) {}
func (f flags) Parse(func()) []string {
	f.FlagSet.Parse(f.arguments)
	return f.Args()
}

// quiet drops pprof's remarks. Errors in a request are shown in the browser.
type quiet struct{}

func (quiet) ReadLine(string) (string, error)     { return "", io.EOF }
func (quiet) Print(...any)                        {}
func (quiet) PrintErr(...any)                     {}
func (quiet) IsTerminal() bool                    { return false }
func (quiet) WantBrowser() bool                   { return false }
func (quiet) SetAutoComplete(func(string) string) {}
