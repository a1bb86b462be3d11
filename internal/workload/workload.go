// Package workload gives the benchmarks and the tests real programs to run, with made-up input.
package workload

import (
	"bytes"
	"cmp"
	"embed"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Real names the workloads that are programs from a distribution. Each is also its command.
var Real = []string{"jq", "sqlite3", "python3", "perl", "rg"}

// Harder names more: deep and varied stacks, a JIT with threads, and short-lived small blocks.
var Harder = []string{"clang++", "node", "bc"}

// Buffered names more, which make few calls but take large buffers. All but gawk run several threads.
var Buffered = []string{"gawk", "sort", "xz", "zstd", "pigz", "git"}

// Servers names programs with pools of threads, which fragment their heaps.
var Servers = []string{"server.c", "server.py", "ruby"}

// Environment is what the workloads need set: Python's objects from malloc, and no hash seed or
// locale to make two runs differ.
var Environment = []string{"PYTHONMALLOC=malloc", "PYTHONHASHSEED=0", "PERL_HASH_SEED=0", "LC_ALL=C"}

//go:embed programs
var programs embed.FS

// Loop returns a command in which some threads make some calls between them and do nothing else.
func Loop(directory string, threads, calls int) ([]string, error) {
	path, err := build(directory, "loop")
	return []string{path, fmt.Sprint(threads), fmt.Sprint(calls)}, err
}

// Lives returns a command that makes a number of "threads", "processes" or "calls", one after
// another, and never has more than one block live.
func Lives(directory, what string, count int) ([]string, error) {
	path, err := build(directory, "lives")
	return []string{path, what, fmt.Sprint(count)}, err
}

// Tree returns a command that exits with a number of blocks live, of which some are lost.
func Tree(directory string, blocks int) ([]string, error) {
	path, err := build(directory, "tree")
	return []string{path, fmt.Sprint(blocks)}, err
}

func build(directory, name string) (path string, err error) {
	path = filepath.Join(directory, name)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	compile := exec.Command("cc", "-O2", "-g", "-pthread", "-xc", "-", "-o", path)
	compile.Stdin, _ = programs.Open("programs/" + name + ".c")
	if output, err := compile.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build %s: %w: %s", name, err, output)
	}
	return path, nil
}

// Command returns one of Real, after writing its input to the directory. At a scale of 100 each
// makes a few million calls.
func Command(name, directory string, scale int) ([]string, error) {
	words, err := command(name, directory, scale)
	for i := range words { // heaptrack cannot read back a command line with a newline in it
		words[i] = strings.Join(strings.Fields(words[i]), " ")
	}
	return words, err
}

func command(name, directory string, scale int) ([]string, error) {
	switch name {
	case "server.c":
		path, err := build(directory, "server")
		return []string{path}, err
	case "server.py":
		python, err := command("python3", directory, scale)
		path, writing := writeProgram(directory, name)
		return append(python[:min(1, len(python))], path), cmp.Or(err, writing)
	}
	program, err := exec.LookPath(name)
	if err != nil {
		return nil, err
	}
	switch name {
	case "jq":
		input, err := writeRecords(directory, 700*scale)
		return []string{program, "-c", "-s", `group_by(.city) | map({city: .[0].city, names: map(.name | ascii_upcase) | unique | length,` +
			` tags: [.[].tags[]] | join(",") | length})`, input}, err
	case "sqlite3":
		return []string{program, "-init", "/dev/null", ":memory:", fmt.Sprintf(`create table t(id integer primary key, name text, city text);
			with recursive n(i) as (select 1 union all select i+1 from n where i < %d)
			insert into t select i, printf('name-%%d', i*7919%%100003), printf('city-%%d', i%%977) from n;
			create index by_name on t(name);
			select count(*), sum(length(all_names)) from (select group_concat(upper(name)) all_names from t group by city);
			select count(*) from t a join t b on a.name = b.name where replace(a.city, 'c', 'k') like 'k%%';`, 4000*scale)}, nil
	case "python3":
		real, err := exec.Command(program, "-c", "import sys; print(sys.executable)").Output() // past any version manager's script
		return []string{strings.TrimSpace(string(real)), "-c", fmt.Sprintf(`import json, re, collections;
rows = [{"id": i, "name": f"user {i * 7919 %% 100003}", "tags": [str(i %% 13), str(i %% 101)]} for i in range(%d)];
text = json.dumps(rows);
words = collections.Counter(re.findall(r"\w+", text));
print(len(sorted(json.loads(text), key=lambda row: row["name"])), len(words))`, 1000*scale)}, err
	case "perl":
		return []string{program, "-e", fmt.Sprintf(`my (%%h, $text);
			for my $i (1..%d) { my $k = "key" . $i * 7919 %% 50021; push @{$h{$k}}, {id => $i, name => "n$i"}; $text .= "$k $i\n" }
			my @sorted = map { join ",", map { uc $_->{name} } @{$h{$_}} } sort keys %%h;
			print scalar(@sorted), " ", scalar(my @words = split /\s+/, $text), "\n"`, 3000*scale)}, nil
	case "rg":
		input, err := writeRecords(directory, 1500*scale)
		return []string{program, "--no-config", "--json", "--no-mmap", `[a-z]+\d+`, input}, err
	case "ruby":
		return []string{program, "-e", fmt.Sprintf(`cache = []; jobs = Array.new(8) { Queue.new }; done = Queue.new;
			jobs.each { |q| Thread.new { while n = q.pop; rows = Array.new(n) { |i| "#{i}," * (200 + i %% 300) }; cache << rows.last + ".";
				done << rows.sum { |row| row.count("1") }; rows.clear; GC.start if n > 1000 end } };
			%d.times { |i| jobs[i %% 8] << (i %% 13 == 0 ? 15000 : 300); done.pop }`, 3*scale)}, nil
	case "clang++":
		path, err := writeProgram(directory, "patterns.cc")
		return []string{program, "-O1", "-c", "-o", "/dev/null", path}, err
	case "node":
		return []string{program, "-e", fmt.Sprintf(`const crypto = require("crypto"), zlib = require("zlib"); let total = 0;
			for (let i = 0; i < %d; i++) { const text = JSON.stringify({id: i, tags: Array.from({length: 20}, (_, j) => "t" + i * j)});
				total += crypto.createHash("sha256").update(text).digest("hex").length + new Function("x", "return x + " + i)(1);
				if (i %% 10 == 0) total += zlib.deflateSync(text).length }
			console.log(total)`, 400*scale)}, nil
	case "bc":
		path, err := writeProgram(directory, "factorise.bc")
		return []string{program, "-q", path}, err
	case "git":
		return gitRepack(program, directory, scale)
	}
	if arguments, known := filters[name]; known {
		input, err := writeRecords(directory, 1500*scale)
		return slices.Concat([]string{program}, arguments, []string{input}), err
	}
	return nil, fmt.Errorf("no workload is called %q", name)
}

func writeProgram(directory, name string) (path string, err error) {
	text, _ := programs.ReadFile("programs/" + name)
	path = filepath.Join(directory, name)
	return path, os.WriteFile(path, text, 0o644)
}

// filters holds the arguments of the programs that read a file of records.
var filters = map[string][]string{
	"gawk": {`{ for (i = 1; i <= NF; i++) seen[$i NR] = $0 } END { print length(seen) }`},
	"sort": {"--parallel=2", "--buffer-size=1G", "-o", "/dev/null"},
	"xz":   {"-T2", "-3", "--block-size=6MiB", "-c"},
	"zstd": {"-T2", "-9", "-B4MiB", "-c"},
	"pigz": {"-p4", "-b4096", "-c"},
}

// gitRepack searches for deltas among the versions of a file.
func gitRepack(git, directory string, scale int) ([]string, error) {
	repository := filepath.Join(directory, "repository")
	var history bytes.Buffer
	for version := 1; version <= 40; version++ {
		path, err := writeRecords(directory, (60+version)*scale)
		if err != nil {
			return nil, err
		}
		text, _ := os.ReadFile(path)
		fmt.Fprintf(&history, "commit refs/heads/main\ncommitter a <a@example.com> %d +0000\ndata 0\nM 644 inline f%d\ndata %d\n%s\n", version, version%4, len(text), text)
	}
	fill := exec.Command(git, "-C", repository, "fast-import", "--quiet", "--force")
	fill.Stdin = &history
	err := cmp.Or(exec.Command(git, "init", "--bare", repository).Run(), fill.Run())
	return []string{git, "-C", repository, "pack-objects", "--all", "--threads=2", "--no-reuse-delta", "--quiet", "--stdout"}, err
}

func writeRecords(directory string, count int) (string, error) {
	var text bytes.Buffer
	random := rand.New(rand.NewPCG(1, 2))
	for id := range count {
		fmt.Fprintf(&text, `{"id":%d,"name":"user%d","city":"city%d","tags":["t%d","t%d"],"score":%.2f}`+"\n",
			id, random.IntN(50000), random.IntN(500), random.IntN(20), random.IntN(2000), 100*random.Float64())
	}
	path := filepath.Join(directory, fmt.Sprintf("records-%d.json", count))
	return path, os.WriteFile(path, text.Bytes(), 0o644)
}
