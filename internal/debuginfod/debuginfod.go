// Package debuginfod fetches debug files by build ID from the servers in DEBUGINFOD_URLS. It shares
// its settings and its cache with elfutils' client, which gdb uses.
package debuginfod

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ErrNotFound says that every server answered, and none has the file.
var ErrNotFound = errors.New("no server in DEBUGINFOD_URLS has it")

// A Client is for one goroutine.
type Client struct {
	servers  []*server
	patience time.Duration // for each 100 KiB
	longest  time.Duration // for a whole file
	largest  int64
}

type server struct {
	address string
	down    error // why it is not asked again
}

// FromEnvironment returns nil if DEBUGINFOD_URLS names no server.
func FromEnvironment() *Client {
	c := &Client{patience: seconds("DEBUGINFOD_TIMEOUT", 90), longest: seconds("DEBUGINFOD_MAXTIME", 0), largest: 8 << 30}
	if size, _ := strconv.ParseInt(os.Getenv("DEBUGINFOD_MAXSIZE"), 10, 64); size > 0 {
		c.largest = size
	}
	for _, address := range strings.Fields(os.Getenv("DEBUGINFOD_URLS")) {
		if strings.HasPrefix(address, "ima:") { // a policy on signatures, for elfutils
			continue
		}
		if !strings.Contains(address, "://") {
			address = "http://" + address
		}
		c.servers = append(c.servers, &server{address: strings.TrimSuffix(strings.TrimRight(address, "/"), "/buildid")})
	}
	if len(c.servers) == 0 {
		return nil
	}
	return c
}

// seconds reads a limit from the environment. Zero or less means none.
func seconds(variable string, usual float64) time.Duration {
	value, err := strconv.ParseFloat(os.Getenv(variable), 64)
	if err != nil {
		value = usual
	}
	if value > 0 && value < 1e9 {
		return time.Duration(value * float64(time.Second))
	}
	return math.MaxInt64
}

// A build ID comes from a trace, and goes into a path and a URL.
var wellFormed = regexp.MustCompile(`^([0-9a-f]{2}){2,64}$`)

// Fetch returns the path, in the cache, of an ELF file that has the build ID.
func (c *Client) Fetch(buildID string) (path string, err error) {
	if !wellFormed.MatchString(buildID) {
		return "", errors.New("its build ID is malformed")
	}
	entry, err := findEntry(buildID)
	if err != nil {
		return "", err
	}
	if verify(entry.path, buildID) == nil {
		return entry.path, nil
	}
	if entry.missedLately() {
		return "", fmt.Errorf("%w, as was found a few minutes ago; delete %s to ask again now", ErrNotFound, entry.path)
	}
	var failure error
	for _, s := range c.servers {
		err := s.down
		if err == nil {
			err = c.download(s, entry)
		}
		if err == nil {
			return entry.path, nil
		}
		if err != ErrNotFound {
			failure = cmp.Or(failure, fmt.Errorf("%s: %w", s.name(), err))
		}
	}
	if failure != nil {
		return "", failure
	}
	entry.noteMiss()
	return "", ErrNotFound
}

// name leaves out any password, since warnings end up in reports that are passed around.
func (s *server) name() string {
	parsed, err := url.Parse(s.address)
	if err != nil {
		return "a server"
	}
	return parsed.Scheme + "://" + parsed.Host
}
