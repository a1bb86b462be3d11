package cbuild

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

var part = Part{Name: "part-%s", Source: fstest.MapFS{"main.c": {Data: []byte("int main(void) { return 0; }")}}}

func TestCacheThatOthersCanWriteIsNotUsed(t *testing.T) {
	cache, temporary := t.TempDir(), t.TempDir()
	t.Setenv("XDG_CACHE_HOME", cache)
	t.Setenv("TMPDIR", temporary)
	os.Mkdir(cache+"/heaptape", 0o755)
	os.Chmod(cache+"/heaptape", 0o777)
	if path, err := part.Path(); err != nil || !strings.HasPrefix(path, temporary) {
		t.Fatal(path, err)
	}
	t.Setenv("CC", "no-such-compiler")
	if _, err := part.Path(); err != nil {
		t.Fatal("it was built again:", err)
	}
	t.Setenv("TMPDIR", t.TempDir())
	if _, err := part.Path(); err == nil || !strings.Contains(err.Error(), "install gcc or clang") {
		t.Fatal(err)
	}
}

func TestCacheThatOthersCanReplaceIsNotUsed(t *testing.T) {
	for mode, used := range map[os.FileMode]bool{0o777: false, 0o777 | os.ModeSticky: true, 0o755: true} {
		above, temporary := t.TempDir(), t.TempDir()
		os.Chmod(above, mode)
		t.Setenv("XDG_CACHE_HOME", above+"/a/b")
		t.Setenv("TMPDIR", temporary)
		if path, err := cacheDirectory(); err != nil || strings.HasPrefix(path, above) != used {
			t.Errorf("under a directory of mode %v: %s, %v", mode, path, err)
		}
	}
}

func TestBuildForANewerGlibcIsNotUsed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "part")
	if err := part.Build("cc", path); err != nil || !loadsHere(path) {
		t.Fatal("a fresh build does not load:", err)
	}
	built, _ := os.ReadFile(path)
	os.WriteFile(path, bytes.ReplaceAll(built, []byte("GLIBC_2."), []byte("GLIBC_9.")), 0o755)
	if loadsHere(path) {
		t.Fatal("it needs glibc 9")
	}
}
