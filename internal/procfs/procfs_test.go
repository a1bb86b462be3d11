package procfs

import (
	"fmt"
	"os"
	"testing"
)

func TestAKeyCountsOnlyAtTheStartOfALine(t *testing.T) {
	status := Sizes("Name:\tRssAnon: 7\nRssAnon:\t      12 kB\nRssFile:\t       3 kB\n")
	if got := fmt.Sprint(status.Bytes("RssAnon"), status.Bytes("RssFile"), status.Bytes("Rss")); got != "12288 3072 0" {
		t.Error(got)
	}
}

func TestStatStartsAfterTheName(t *testing.T) {
	if fields := Stat(os.Getpid()); fields[1] != fmt.Sprint(os.Getppid()) || len(Stat(-1)) != 0 {
		t.Error(fields)
	}
}
