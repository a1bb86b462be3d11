// Package packaging tests the ways to install heaptape.
package packaging

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// publicDirectory is one that another user can enter.
func publicDirectory(t *testing.T, mode os.FileMode) string {
	path, err := os.MkdirTemp("", "heaptape-test")
	if err != nil || os.Chmod(path, mode) != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(path) })
	return path
}

// mainJob runs an installed heaptape as an ordinary user, in a new home, and returns that.
func mainJob(t *testing.T, heaptape, path string) (home string) {
	t.Helper()
	home = publicDirectory(t, 0o777)
	for _, step := range [][2]string{
		{"run -o x.tape.zst -- /bin/ls -l /usr/bin", "timed replay"}, {"check x.tape.zst", "ok"},
		{"replay x.tape.zst --runs 1 --allocator glibc", "the calls reach libc.so.6"}, {"--version", "heaptape version 0."},
	} {
		command := exec.Command(heaptape, strings.Fields(step[0])...)
		command.Dir, command.Env = home, []string{"HOME=" + home, "PATH=" + path}
		if os.Getuid() == 0 {
			command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		}
		output, err := command.CombinedOutput()
		testkit.Contains(t, string(output), step[1])
		if err != nil || strings.Contains(string(output), " failed\n") {
			t.Fatalf("%s: %v\n%s", step[0], err, output)
		}
	}
	if _, err := os.Stat(home + "/x.pb.gz"); err != nil {
		t.Error(err)
	}
	return home
}

func TestPackagesNeedNoCompiler(t *testing.T) {
	testkit.Slow(t)
	testkit.Need(t, "dpkg-deb", "tar", "bash")
	out := publicDirectory(t, 0o755)
	built := strings.Fields(testkit.Run(t, "./build.sh", out))
	testkit.Run(t, "tar", "-xf", built[0], "-C", out)
	testkit.Run(t, "dpkg-deb", "--extract", built[1], out+"/deb")
	for _, prefix := range []string{strings.TrimSuffix(built[0], ".tar.gz"), out + "/deb/usr"} {
		if cached, _ := filepath.Glob(mainJob(t, prefix+"/bin/heaptape", "/nonexistent") + "/.cache/*/*heaptape*"); len(cached) > 0 {
			t.Error("it built", cached)
		}
		for _, name := range []string{"man/man1/heaptape-tune.1.gz", "bash-completion/completions/heaptape", "zsh/vendor-completions/_heaptape", "doc/heaptape/copyright"} {
			if info, err := os.Stat(prefix + "/share/" + name); err != nil || info.Size() < 500 {
				t.Error(name, err)
			}
		}
		binary, _ := elf.Open(prefix + "/bin/heaptape")
		defer binary.Close()
		if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
			t.Error("the binary is not static")
		}
	}
}

func TestGoInstallOutlivesItsClone(t *testing.T) {
	testkit.Slow(t)
	if _, err := os.Stat(testkit.Path(".git")); err != nil {
		testkit.Missing(t, "a git checkout")
	}
	clone, bin := t.TempDir(), publicDirectory(t, 0o755)
	testkit.Run(t, "git", "clone", "--quiet", "file://"+testkit.Path(""), clone)
	testkit.Run(t, "env", "GOBIN="+bin, "go", "-C", clone, "install", "./cmd/heaptape")
	os.RemoveAll(clone)
	mainJob(t, bin+"/heaptape", "/usr/bin:/bin")
}
