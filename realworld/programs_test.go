//go:build realworld

package realworld

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

// TestRealPrograms runs each program of the tables below in a copy of testdata/inputs.
func TestRealPrograms(t *testing.T) {
	goCache := strings.TrimSpace(testkit.Run(t, "go", "env", "GOCACHE")) // saves compiling Go's runtime
	env := append(serveWebsite(t), "GOCACHE="+goCache)
	all := slices.Concat(compilers, builders, interpreters, databases, networkClients, cryptography,
		archivers, textTools, debuggers, sanitizerBuilds, desktop)
	for _, p := range all {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			p.env = slices.Concat(env, p.env)
			p.compare(t)
		})
	}
}

var compilers = []program{
	{name: "gcc", process: "cc1", needs: words("gcc"), command: words("gcc -O2 -g -o primes primes.c"), outputs: words("primes")},
	{name: "g++", process: "cc1plus", needs: words("g++"), command: words("g++ -O1 -o tally tally.cc"), outputs: words("tally")},
	{name: "clang", command: words("clang -O2 -g -o primes primes.c"), outputs: words("primes")},
	{name: "ld.lld", setup: "gcc -c -fPIC primes.c", command: words("ld.lld --threads=4 -shared -o primes.so primes.o"), outputs: words("primes.so")},
	{name: "rustc", shows: callsOrWarning, command: words("rustc -O crate/src/main.rs"), outputs: words("main")},
	{name: "javac", command: words("javac Tally.java"), outputs: words("Tally.class")},
	{name: "go", shows: warning, env: words("GOTOOLCHAIN=local GOPROXY=off CGO_ENABLED=0"),
		setup: "go telemetry off", command: words("go build -trimpath -o squares squares.go"), outputs: words("squares")},
	{name: "bison", command: words("bison -o sum.c sum.y"), outputs: words("sum.c")},
	{name: "flex", command: words("flex -o tokens.c tokens.l"), outputs: words("tokens.c")},
	{name: "objdump", setup: "gcc -O2 -g -c primes.c", command: words("objdump -dS primes.o"), prints: "<main>"},
}

var builders = []program{
	{name: "make", command: words("make -s -j2"), outputs: words("primes primes.txt")},
	{name: "cmake", needs: words("cmake make"), command: shell("cmake -B build >/dev/null; cmake --build build"), outputs: words("build/primes")},
	{name: "ninja", command: words("ninja"), outputs: words("primes primes.txt")},
	{name: "cargo", command: words("cargo build --offline --quiet --release --manifest-path crate/Cargo.toml"),
		outputs: words("crate/target/release/tally")},
}

var interpreters = []program{
	// The python3 on PATH may be a version manager's script.
	{name: "python3", needs: words("/usr/bin/python3"), command: words("/usr/bin/python3 workers.py")},
	{name: "perl", command: words("perl workers.pl")},
	{name: "ruby", command: words("ruby workers.rb")},
	{name: "node", command: words("node workers.js")},
	{name: "java", setup: "javac Tally.java", command: words("java Tally")},
	// PHP loads its extensions with RTLD_DEEPBIND, so they look for free in libc before the shim.
	{name: "php", command: []string{"php", "-r", `$a = range(1, 50000); rsort($a); echo md5(gzcompress(json_encode($a))), shell_exec("echo child");`}},
	{name: "lua5.4", command: []string{"lua5.4", "-e", `local t = {} for i = 1, 50000 do t[i] = tostring(i * i) end table.sort(t) print(t[777], #table.concat(t))`}},
	{name: "tclsh", command: shell(`echo 'for {set i 0} {$i < 20000} {incr i} {dict incr d [expr {$i % 7}] $i}; puts $d; puts [exec echo child]' | tclsh`), prints: "child"},
	{name: "bash", command: shell(`declare -A seen; for i in {1..200}; do seen[$((i % 9))]+=$(echo "$i"); done; cat <(echo "${seen[3]}"); exit 3`), status: "exit status 3"},
	{name: "dash", command: []string{"dash", "-c", `trap 'echo caught' USR1; kill -USR1 $$; echo one | tr a-z A-Z; kill -TERM $$`}, status: "signal: terminated"},
	{name: "zsh", command: []string{"zsh", "-fc", `zmodload zsh/mathfunc; print -l ${(On)$(seq 500)} $((sqrt(2))) *.c(:r)`}},
	{name: "gawk", setup: numbers, command: []string{"gawk", `{ sum[$1 % 11] += $1 } END { for (k in sum) print k, sum[k] | "sort" }`, "numbers"}},
	{name: "bc", command: shell(`echo 'scale=400; 4*a(1)' | bc -l`), prints: "3.14159"},
}

var databases = []program{
	{name: "sqlite3", command: []string{"sqlite3", "data.db", `
		create table t as select value as n, hex(value * value) as text from generate_series(1, 30000);
		create index by_text on t(text);
		select n % 5, count(*), max(text) from t group by 1`}, outputs: words("data.db")},
	{name: "redis-server", needs: words("redis-server redis-cli"), command: shell(`
		redis-server --port 0 --unixsocket redis.sock --logfile redis.log &
		ask() { redis-cli -e -s redis.sock "$@"; }
		until ask ping &>/dev/null; do sleep 0.05; done
		ask eval 'for i = 1, 20000 do redis.call("zadd", "z", i * i % 997, i) end' 0
		ask bgsave
		ask zrange z 0 20 withscores
		until ask info persistence | grep rdb_bgsave_in_progress:0; do sleep 0.05; done
		ask shutdown nosave
		wait $!`)},
	{name: "postgres", needs: words("initdb pg_ctl postgres psql"), unprivileged: true, command: shell(`
		initdb --no-sync --auth=trust -D data >/dev/null
		pg_ctl -s -D data -l server.log -o "-c listen_addresses= -c fsync=off -k $PWD" start
		trap 'pg_ctl -s -D data stop' EXIT
		psql -h "$PWD" -d postgres -v ON_ERROR_STOP=1 \
			-c 'create table t as select n, md5(n::text) from generate_series(1, 30000) n' \
			-c 'create index on t(md5)' -c 'select n % 5, count(*), max(md5) from t group by 1 order by 1'`)},
}

// The variables that these use come from serveWebsite.
var networkClients = []program{
	{name: "curl-http", process: "curl", command: shell(`curl -fsSL "$HTTP/moved"`), prints: "<html"},
	{name: "curl-https", process: "curl", command: shell(`curl -fsSL --cacert "$CERTIFICATE" "$HTTPS/moved"`), prints: "<html"},
	{name: "wget-http", process: "wget", command: shell(`wget -q "$HTTP/page.html" -O fetched`), outputs: words("fetched")},
	{name: "wget-https", process: "wget", command: shell(`wget -q --ca-certificate "$CERTIFICATE" "$HTTPS/moved" -O fetched`), outputs: words("fetched")},
	{name: "git", env: gitIdentity, setup: gitRepository, command: shell(`
		git switch -qc side; sed -i s/10000/20000/ primes.c; git commit -qam 'Go further'
		git switch -q main; git rm -q sum.y; git commit -qm 'Drop the grammar'
		git merge -q --no-edit side; git gc -q; git fsck; git log --graph --stat; git blame primes.c`)},
	{name: "git-https", process: "git-remote-https", needs: words("git"), env: gitIdentity,
		setup: gitRepository + `
			rm -rf "$PUBLISHED/repository.git"; git clone -q --bare . "$PUBLISHED/repository.git"
			git -C "$PUBLISHED/repository.git" update-server-info`,
		command: shell(`GIT_SSL_CAINFO=$CERTIFICATE git clone -q "$HTTPS/repository.git" clone; git -C clone log --stat`),
		outputs: words("clone/*.c")},
	{name: "rsync", command: words("rsync -rz crate/ copy/"), outputs: words("copy/Cargo.toml copy/src/*")},
}

const gitRepository = "git init -qb main; git add .; git commit -qm Begin"

var gitIdentity = words(`
	GIT_AUTHOR_NAME=Ada GIT_AUTHOR_EMAIL=ada@example.org GIT_AUTHOR_DATE=2020-01-01T00:00:00Z
	GIT_COMMITTER_NAME=Ada GIT_COMMITTER_EMAIL=ada@example.org GIT_COMMITTER_DATE=2020-01-01T00:00:00Z`)

// Keys are random, so these print only what a round trip gives back.
var cryptography = []program{
	{name: "gpg", needs: words("gpg gpg-agent gpgconf"), command: shell(`
		trap 'gpgconf --kill gpg-agent' EXIT
		quiet() { gpg --batch --quiet --disable-dirmngr --trust-model always "$@"; }
		quiet --passphrase '' --quick-generate-key ada@example.org future-default
		quiet --encrypt -r ada@example.org <primes.c >sealed
		quiet --decrypt <sealed`), prints: "int main"},
	{name: "openssl", command: shell(`
		openssl req -x509 -newkey ed25519 -noenc -subj /CN=example.org -keyout key -out certificate 2>/dev/null
		openssl verify -CAfile certificate certificate
		openssl enc -aes-256-cbc -pbkdf2 -nosalt -k example -in primes.c | openssl dgst -sha3-256`), prints: "OK"},
	{name: "ssh-keygen", command: shell(`
		ssh-keygen -q -t ed25519 -N '' -f key
		ssh-keygen -q -Y sign -f key -n file primes.c
		ssh-keygen -q -Y check-novalidate -n file -s primes.c.sig <primes.c
		ssh-keygen -l -f key | cut -d' ' -f1`), prints: "256"},
}

// numbers makes a file of 2 MB, which is enough to give several threads work.
const numbers = "seq 300000 >numbers; touch -d 2020-01-01 numbers"

var archivers = []program{
	{name: "bzip2", setup: numbers, command: words("bzip2 numbers"), outputs: words("numbers.bz2")},
	{name: "xz", setup: numbers, command: words("xz -1 -T4 --block-size=256KiB numbers"), outputs: words("numbers.xz")},
	{name: "zstd", setup: numbers, command: words("zstd -q -T4 -B512KiB numbers"), outputs: words("numbers.zst")},
	{name: "pigz", setup: numbers, command: words("pigz -p4 numbers"), outputs: words("numbers.gz")},
	{name: "lz4", setup: numbers, command: words("lz4 -q -9 numbers numbers.lz4"), outputs: words("numbers.lz4")},
	{name: "brotli", setup: numbers, command: words("brotli -q 5 numbers"), outputs: words("numbers.br")},
	{name: "zip", setup: numbers, command: words("zip -X numbers.zip numbers"), outputs: words("numbers.zip")},
	{name: "unzip", needs: words("zip unzip"), setup: "zip -r crate.zip crate", command: words("unzip -q crate.zip -d out"), outputs: words("out/crate/src/*")},
	{name: "tar", command: words("tar --sort=name --mtime=2020-01-01 -czvf crate.tar.gz crate"), outputs: words("crate.tar.gz")},
}

var textTools = []program{
	{name: "sort", setup: numbers, command: words("sort -r --parallel=4 -S 20M numbers")},
	{name: "sed", setup: numbers, command: words(`sed -nE s/^(.)(.)\2\1$/\2-&/p numbers`)},
	{name: "grep", setup: numbers, command: words(`grep -P ^(\d+)\1$ numbers`)},
	{name: "rg", command: words("rg --sort=path -n main .")},
	{name: "find", command: shell("find . -type f -exec wc -c {} + | sort")},
	{name: "diff", command: words("diff primes.c tally.cc"), status: "exit status 1"},
	{name: "jq", command: []string{"jq", "-nc", `[range(20000) | {key: (. % 13), n: .}] | group_by(.key) | map(map(.n) | add)`}},
	{name: "m4", command: shell(`echo 'define(down, [ifelse($1, 0, , [$1 down(decr($1))])])down(500)' | m4 <(echo 'changequote([,])') -`), prints: "3 2 1"},
	{name: "xmllint", command: words("xmllint --nonet --html --xmlout --format page.html")},
	{name: "iconv", command: words("iconv -f UTF-8 -t UTF-16 page.html")},
	{name: "vim.tiny", command: words("vim.tiny -es -u NONE -c %s/prime/PRIME/g -c g/^$/d -c wq primes.c"), outputs: words("primes.c")},
	{name: "file", command: words("file primes.c page.html workers.py /bin/sh")},
	// man confines its helpers with seccomp.
	{name: "man", command: words("man -l primes.1"), prints: "SYNOPSIS"},
}

const buildPrimes = "gcc -g -o primes primes.c"

var debuggers = []program{
	{name: "gdb", setup: buildPrimes, command: []string{"gdb", "-q", "-nx", "-batch", "-ex", "set print inferior-events off",
		"-ex", "set print address off", "-ex", "break is_prime if n == 97", "-ex", "run", "-ex", "backtrace", "-ex", "kill", "./primes"},
		prints: "is_prime (n=97)"},
	{name: "strace", setup: buildPrimes, command: words("strace -e trace=write,exit_group ./primes")},
	// Memcheck is a static program, but the one that it runs loads the shim.
	{name: "valgrind", process: "valgrind.bin", needs: words("valgrind"), setup: buildPrimes,
		command: words("valgrind -q --vgdb=no --leak-check=full --error-exitcode=9 ./primes")},
}

var sanitizerBuilds = []program{
	sanitized("gcc", "address"),
	sanitized("gcc", "thread"),
	sanitized("gcc", "leak"),
	sanitized("gcc", "undefined"),
	sanitized("clang", "address"),
	sanitized("clang", "thread"),
	sanitized("clang", "memory"),
	underShell(sanitized("gcc", "address")),
	underShell(sanitized("gcc", "thread")),
}

func sanitized(compiler, sanitizer string) program {
	return program{
		name: compiler + "-" + sanitizer, process: "primes", shows: callsOrWarning, needs: []string{compiler, "setarch"},
		setup: compiler + " -g -fsanitize=" + sanitizer + " -o primes primes.c",
		// Older sanitizers crash now and then under the wider address randomisation of newer kernels.
		launcher: words("setarch -R"),
		command:  words("./primes"),
	}
}

// underShell makes the program a grandchild of heaptape, which then cannot inspect it beforehand.
func underShell(p program) program {
	p.name += "-under-shell"
	p.command = shell(strings.Join(p.command, " ") + "; echo done")
	return p
}

var desktop = []program{
	{name: "tmux", command: shell(`
		ask() { tmux -S tmux.sock -f /dev/null "$@"; }
		trap 'ask kill-server' EXIT
		ask new-session -d -x 60 -y 12 'seq 8; echo finished; exec cat'
		until ask capture-pane -p | grep finished; do sleep 0.05; done
		ask capture-pane -p`)},
	// As root it tries to raise a limit, and may complain with its process ID.
	{name: "dbus-daemon", needs: words("dbus-daemon dbus-run-session dbus-send"), unprivileged: true, command: words(`
		dbus-run-session --config-file=bus.conf -- dbus-send --session --print-reply=literal
		--dest=org.freedesktop.DBus / org.freedesktop.DBus.Introspectable.Introspect`), prints: "<interface"},
	// Other programs are called convert too.
	{name: "imagemagick", process: "convert", needs: words("/usr/bin/convert"),
		command: words("/usr/bin/convert -size 400x300 gradient:red-blue -swirl 90 -blur 0x2 -strip swirl.png"), outputs: words("swirl.png")},
	{name: "dot", command: shell(`echo 'digraph { a -> {b c d} -> e -> a }' | dot -Tsvg`), prints: "<svg"},
	{name: "chromium", shows: warning, needs: []string{chromium}, command: chromiumCommand(), prints: "<p>333833500</p>"},
}

// Debian's wrapper script can print the free space of /dev/shm, which varies.
const chromium = "/usr/lib/chromium/chromium"

func chromiumCommand() []string {
	command := words(chromium + ` --headless --disable-gpu --disable-quic --no-first-run --disable-sync
		--disable-background-networking --disable-component-update --user-data-dir=profile`)
	command = append(command,
		"--host-resolver-rules=MAP * ~NOTFOUND", // no host is reached, whatever else is switched on
		"--log-level=3")                         // lesser messages hold times and process IDs
	if os.Getuid() == 0 {
		command = append(command, "--no-sandbox")
	}
	return append(command, "--dump-dom", "page.html")
}
