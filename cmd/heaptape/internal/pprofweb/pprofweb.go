// Package pprofweb serves pprof's own web interface on one profile.
package pprofweb

import (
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

// Serve listens until the process ends. An address with no host is on loopback.
func Serve(address string, data []byte, say func(string)) error {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = "", address
	}
	if host == "" {
		host = "127.0.0.1"
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return fmt.Errorf("cannot serve on %s: %w", address, err)
	}
	local := listener.Addr().(*net.TCPAddr).IP.IsLoopback()
	if !local {
		say("warning: anyone who can reach this address can read the profile, and the source files that it names")
	}
	return driver.PProf(&driver.Options{
		Fetch:   fetcher(data),
		Flagset: flags{flag.NewFlagSet("pprof", flag.ContinueOnError), []string{"-http=" + listener.Addr().String(), "-no_browser", "-symbolize=none", "heaptape"}},
		UI:      quiet{},
		HTTPServer: func(server *driver.HTTPServerArgs) error {
			say(fmt.Sprintf("serving pprof on http://%s/ until Ctrl-C", listener.Addr()))
			return (&http.Server{Handler: handler(server.Handlers, local), ReadHeaderTimeout: time.Minute}).Serve(listener)
		},
	})
}

func handler(pages map[string]http.Handler, local bool) http.HandlerFunc {
	_, noGraphviz := exec.LookPath("dot")
	return func(w http.ResponseWriter, request *http.Request) {
		// A web page elsewhere could point its own host name at loopback.
		host := (&url.URL{Host: request.Host}).Hostname()
		switch page := pages[request.URL.Path]; {
		case local && host != "localhost" && !net.ParseIP(host).IsLoopback():
			http.Error(w, "this server answers to localhost only", http.StatusForbidden)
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
