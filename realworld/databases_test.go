//go:build realworld && soak

package realworld

import (
	"net"
	"strconv"
	"testing"
	"time"
)

// TestSoakPostgreSQL records the server and pgbench together.
func TestSoakPostgreSQL(t *testing.T) {
	program{
		name:         "postgres",
		needs:        words("initdb pg_ctl postgres pgbench psql"),
		inputs:       "testdata/servers",
		command:      []string{"bash", "postgresql.sh", freePort(t)},
		prints:       "processed: 40000/40000\nnumber of failed transactions: 0 ",
		unprivileged: true,
		limit:        10 * time.Minute,
	}.compare(t)
}

// TestSoakRedis records the server and redis-benchmark together.
func TestSoakRedis(t *testing.T) {
	program{
		name:    "redis-server",
		needs:   words("redis-server redis-cli redis-benchmark"),
		inputs:  "testdata/servers",
		command: []string{"bash", "redis.sh", freePort(t)},
		prints:  "counter: 100000\ntotal_error_replies:0",
		limit:   10 * time.Minute,
	}.compare(t)
}

// freePort returns a port of 127.0.0.1 on which nothing listens.
func freePort(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}
