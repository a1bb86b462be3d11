package replay

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"unsafe"

	"github.com/heaptape/heaptape/internal/allocator"
	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// A measurement is what one run of one runner gives, the runner's own cost included.
type measurement struct {
	elapsed, failed         uint64
	rss, pageTables, faults uint64
	mapped                  uint64 // resident pages of files and shared memory
	atPeak, atEnd           *allocator.Description
}

// A pass is one run through a plan.
type pass struct {
	plan        *planStore
	mode, touch uint32
	// before and after, if set, see each batch as it is planned and as the runner left it.
	before func(*batchMemory, []origin)
	after  func(*batchMemory)
}

func (p pass) run(command *exec.Cmd) (m measurement, err error) {
	fd, err := unix.MemfdCreate("heaptape-batch", unix.MFD_CLOEXEC)
	if err != nil {
		return m, err
	}
	file := os.NewFile(uintptr(fd), "batch")
	defer file.Close()
	if err := file.Truncate(int64(unsafe.Sizeof(batchMemory{}))); err != nil {
		return m, err
	}
	mapping, err := unix.Mmap(fd, 0, int(unsafe.Sizeof(batchMemory{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return m, err
	}
	defer unix.Munmap(mapping)
	memory := (*batchMemory)(unsafe.Pointer(&mapping[0]))
	memory.mode, memory.touch = p.mode, p.touch

	goReader, goWriter, err := os.Pipe()
	if err != nil {
		return m, err
	}
	defer goWriter.Close()
	doneReader, doneWriter, err := os.Pipe()
	if err != nil {
		goReader.Close()
		return m, err
	}
	defer doneReader.Close()
	var complaints bytes.Buffer
	command.ExtraFiles, command.Stderr = []*os.File{file, goReader, doneWriter}, &complaints
	err = command.Start()
	goReader.Close()
	doneWriter.Close()
	if err != nil {
		return m, err
	}
	// If memory does run out, the runner is the one to go.
	os.WriteFile(procfs.Path(command.Process.Pid, "oom_score_adj"), []byte("1000"), 0)

	m, err = p.converse(command.Process.Pid, memory, goWriter, json.NewDecoder(doneReader))
	if err != errRunnerGone {
		command.Process.Kill()
	}
	if ending := command.Wait(); err == errRunnerGone {
		first, _, _ := strings.Cut(strings.TrimSpace(complaints.String()), "\n")
		err = errors.New(strings.TrimSuffix(fmt.Sprintf("crashed (%v): %s", cmp.Or(ending, errors.New("it exited")), first), ": "))
	}
	return m, err
}

// A liveBlock is what the parent keeps for the runner between batches.
type liveBlock struct {
	address uintptr
	seed    uint32
}

var errRunnerGone = errors.New("the runner has gone")

func (p pass) converse(pid int, memory *batchMemory, proceed *os.File, answers *json.Decoder) (m measurement, err error) {
	listen := func() (a answer, err error) {
		if answers.Decode(&a) != nil {
			return a, errRunnerGone
		} else if a.Error != "" {
			return a, errors.New(a.Error)
		}
		return a, nil
	}
	if _, err := listen(); err != nil {
		return m, err
	}
	start := readUsage(pid)
	start.rss = start.mapped // what an allocator took to start up counts, but its code does not
	planned := plannedBatch{tasks: memory.task[:], ops: memory.op[:]}
	var live []liveBlock
	defer func() { dense.Release(live) }()
	for i, batch := range p.plan.batches {
		if err := p.plan.load(batch, &planned); err != nil {
			return m, err
		}
		memory.tasks, memory.ops = uint32(len(planned.tasks)), uint32(len(planned.ops))
		for _, t := range planned.imports {
			memory.table[t.number], memory.seeds[t.number] = live[t.block].address, live[t.block].seed
		}
		if memory.elapsed, memory.describe = m.elapsed, 0; batch.atPeak || i == len(p.plan.batches)-1 {
			memory.describe = 1
		}
		if p.before != nil {
			p.before(memory, planned.origins)
		}
		proceed.Write([]byte{0})
		a, err := listen()
		if err != nil {
			return m, err
		}
		if m.elapsed, m.failed, m.atEnd = m.elapsed+a.Elapsed, a.Failed, a.Description; batch.atPeak {
			m.atPeak = a.Description
		}
		for _, t := range planned.exports {
			live = dense.Reach(live, int(t.block))
			live[t.block] = liveBlock{memory.table[t.number], memory.seeds[t.number]}
		}
		if p.after != nil {
			p.after(memory)
		}
		usage := readUsage(pid)
		m.rss, m.pageTables = max(m.rss, less(usage.rss, start.rss)), max(m.pageTables, less(usage.pageTables, start.pageTables))
		if m.faults = less(usage.faults, start.faults); i%16 == 0 && m.rss > 1<<30 && availableMemory() < 256<<20 {
			return m, errors.New("stopped, because the machine is running out of memory; try --touch first")
		}
	}
	return m, nil
}

func less(a, b uint64) uint64 { return a - min(a, b) }

// readUsage gives a process's peak resident memory, its page tables, and its page faults so far.
func readUsage(pid int) (m measurement) {
	status := procfs.Status(pid)
	m.rss, m.pageTables = status.Bytes("VmHWM"), status.Bytes("VmPTE")
	m.mapped = status.Bytes("RssFile") + status.Bytes("RssShmem")
	if fields := procfs.Stat(pid); len(fields) > 9 {
		minor, _ := strconv.ParseUint(fields[7], 10, 64)
		major, _ := strconv.ParseUint(fields[9], 10, 64)
		m.faults = minor + major
	}
	return m
}

// availableMemory is what the machine can spare, or our control group's limit if that is less.
func availableMemory() uint64 {
	info, _ := os.ReadFile("/proc/meminfo")
	available := cmp.Or(procfs.Sizes(info).Bytes("MemAvailable"), 1<<62)
	groups, _ := os.ReadFile("/proc/self/cgroup")
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = strings.TrimSpace(group) + "/"; group != ""; group = group[:strings.LastIndexByte(group[:len(group)-1], '/')+1] {
		text, _ := os.ReadFile("/sys/fs/cgroup" + group + "memory.max")
		if limit, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64); err == nil {
			available = min(available, limit)
		}
	}
	return available
}
