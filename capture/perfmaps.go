package capture

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/internal/shell"
)

// A program that makes code as it runs may name that in /tmp/perf-PID.map, with a line for each function:
// its start and its size in hexadecimal, and its name. In the trace that file is a module at address zero.

type perfMap struct {
	id      trace.ModuleID
	file    *os.File // nil once its process has ended
	read    int64    // up to the end of the last whole line
	parent  *perfMap // a fork goes on with code that is named only there
	pages   map[uint64][]perfEntry
	unnamed []uint64
}

type perfEntry struct {
	start, size uint64
	name        string
}

const perfPage = 4096

// findPerfMap comes before a stack with code in no file. It looks ten times a second at most.
func (c *collector) findPerfMap(p *process) {
	if p.stacks.perfMap != nil || time.Now().Before(p.nextPerfLook) {
		return
	}
	p.nextPerfLook = time.Now().Add(100 * time.Millisecond)
	path := fmt.Sprintf("/tmp/perf-%d.map", p.pids.Own)
	m := &perfMap{file: c.openPerfMap(p, path), pages: map[uint64][]perfEntry{}}
	if parent := c.processes[p.parent]; parent != nil {
		m.parent = parent.stacks.perfMap
	}
	if m.file == nil && m.parent == nil {
		return
	}
	c.catalog.Modules = append(c.catalog.Modules, trace.Module{Path: path})
	m.id, p.stacks.perfMap = trace.ModuleID(len(c.catalog.Modules)), m
	c.stacks.perfMaps = append(c.stacks.perfMaps, m)
}

// openPerfMap takes no file that another user has put there, or that an earlier process with the pid left.
func (c *collector) openPerfMap(p *process, path string) *os.File {
	const flags, clockSlack = os.O_RDONLY | syscall.O_NOFOLLOW | syscall.O_NONBLOCK, time.Second
	file, err := os.OpenFile(procfs.Path(p.pids.InProc, "root"+path), flags, 0)
	if err != nil && p.pids.Namespace == c.namespace && !procfs.Running(int(p.pids.InProc)) {
		file, err = os.OpenFile(path, flags, 0)
	}
	if err != nil {
		return nil
	}
	owners := append(strings.Fields(procfs.Status(p.pids.InProc).Text("Uid")), "0", fmt.Sprint(os.Geteuid()))
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() || !slices.Contains(owners, fmt.Sprint(info.Sys().(*syscall.Stat_t).Uid)) ||
		c.guests == nil && info.ModTime().Before(c.clock.Start.Add(-clockSlack)) {
		file.Close()
		return nil
	}
	return file
}

func (m *perfMap) readOn() {
	const longestLine, largestFunction = 4096, 16 << 20
	if m.file == nil {
		return
	}
	lines := bufio.NewReaderSize(io.NewSectionReader(m.file, m.read, 1<<30), longestLine)
	for {
		line, err := lines.ReadSlice('\n')
		if err != nil && err != bufio.ErrBufferFull {
			return
		}
		m.read += int64(len(line))
		fields := strings.SplitN(strings.TrimSpace(string(line)), " ", 3)
		if len(fields) < 3 {
			continue
		}
		start, badStart := strconv.ParseUint(strings.TrimPrefix(fields[0], "0x"), 16, 63)
		size, badSize := strconv.ParseUint(strings.TrimPrefix(fields[1], "0x"), 16, 63)
		for page := start / perfPage; badStart == nil && badSize == nil && size <= largestFunction && page*perfPage < start+size; page++ {
			m.pages[page] = append(m.pages[page], perfEntry{start, size, strings.TrimSpace(fields[2])})
		}
	}
}

// nameAt takes the latest line that covers an address, since a JIT uses its memory again.
func (m *perfMap) nameAt(address uint64) string {
	for ; m != nil; m = m.parent {
		for _, entry := range slices.Backward(m.pages[address/perfPage]) {
			if address-entry.start < entry.size {
				return entry.name
			}
		}
	}
	return ""
}

func (m *perfMap) nameLocations(catalog *trace.Catalog) {
	for from := m; from != nil && len(m.unnamed) > 0; from = from.parent {
		from.readOn()
	}
	m.unnamed = slices.DeleteFunc(m.unnamed, func(address uint64) bool {
		name := m.nameAt(address)
		if name != "" {
			catalog.Symbols = append(catalog.Symbols, trace.Symbol{Module: m.id, Start: address, Size: 1, Name: name})
		}
		return name != ""
	})
}

func (c *collector) closePerfMap(p *process) {
	c.adviseOnScripts(p)
	if m := p.stacks.perfMap; m != nil {
		m.readOn()
		m.nameLocations(&c.catalog)
		m.file.Close()
		m.file = nil
		c.stacks.perfMaps = slices.DeleteFunc(c.stacks.perfMaps, func(other *perfMap) bool { return other == m })
	}
}

var (
	pythonWithPerf = regexp.MustCompile(`^(lib)?python3\.(1[2-9]|[2-9]\d)`)
	nodeJS         = regexp.MustCompile(`^(node|nodejs|libnode\.so.*)$`)
	nodeSwitches   = []string{"--perf-basic-prof", "--interpreted-frames-native-stack"}
)

// asksForPerf says whether a command has Python's switch, in either spelling.
func asksForPerf(command []string) bool {
	line := strings.Join(command, "\x00") + "\x00"
	return strings.Contains(line, "\x00-X\x00perf\x00") || strings.Contains(line, "\x00-Xperf\x00")
}

// adviseOnScripts gives the command that would name a script's functions, once for each interpreter.
func (c *collector) adviseOnScripts(p *process) {
	command := c.catalog.Process(p.id).Command
	if len(command) == 0 || c.advised[p.executable] || p.parent != 0 {
		return
	}
	runs := func(name *regexp.Regexp) bool {
		return slices.ContainsFunc(p.stacks.mappings, func(m mapping) bool { return name.MatchString(filepath.Base(c.catalog.Module(m.module.id).Path)) })
	}
	var before, switches []string
	ours := []string{"heaptape", "record", "--max-depth=1024", "--", command[0]} // an interpreter takes many frames for each call
	switch hasHalf := slices.Contains(command, nodeSwitches[0]) && !slices.Contains(command, nodeSwitches[1]); {
	case asksForPerf(command): // it ran no script, or cannot write the map
	case runs(pythonWithPerf) && p.stacks.perfMap == nil && strings.HasPrefix(filepath.Base(command[0]), "python"):
		before, switches = []string{"PYTHONMALLOC=malloc"}, []string{"-X", "perf"}
	case runs(pythonWithPerf) && p.stacks.perfMap == nil:
		before = []string{"PYTHONMALLOC=malloc", "PYTHONPERFSUPPORT=1"}
	case runs(nodeJS) && (p.stacks.perfMap == nil || hasHalf):
		switches = slices.DeleteFunc(slices.Clone(nodeSwitches), func(s string) bool { return slices.Contains(command, s) })
	}
	if len(before)+len(switches) > 0 {
		c.advised[p.executable] = true
		c.warnings.add("the call sites in %s are the interpreter's own; for the script's functions, run: %s", filepath.Base(p.executable),
			shell.Join(slices.Concat(before, ours, switches, command[1:])))
	}
}
