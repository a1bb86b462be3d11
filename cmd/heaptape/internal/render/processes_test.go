package render

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestAServersTitleIsNoPath(t *testing.T) {
	const title = "php-fpm: master process (/etc/fpm.conf)"
	testkit.Equal(t, "a title", commandLine([]string{title}, 80), title)
	testkit.Equal(t, "a path", commandLine([]string{"/usr/bin/sort", "/etc/passwd"}, 80), "sort /etc/passwd")
}
