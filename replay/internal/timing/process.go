package timing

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

	"github.com/heaptape/heaptape/internal/dense"
	"github.com/heaptape/heaptape/internal/headroom"
	"github.com/heaptape/heaptape/internal/procfs"
	"github.com/heaptape/heaptape/replay/internal/allocator"
	"github.com/heaptape/heaptape/replay/internal/plan"
	"github.com/heaptape/heaptape/replay/internal/protocol"
	"golang.org/x/sys/unix"
)

// A measurement is what one run of one runner gives, the runner's own cost included.
type measurement struct {
	elapsed, failed         uint64
	rss, pageTables, faults uint64
	mapped                  uint64 // resident pages of files and shared memory
	anonymous               uint64 // the other resident pages, at the latest
	meanRSS                 uint64 // of those, over the run
	atPeak, atEnd           *allocator.Description
}

// A pass is one run through a plan.
type pass struct {
	plan        *plan.Store
	mode, touch uint32
	// before and after, if set, see each batch as it is planned and as the runner left it.
	before func(*protocol.Batch, []plan.Origin)
	after  func(*protocol.Batch)
}

// run starts a runner, takes it through the plan, and ends it.
func (p pass) run(command *exec.Cmd) (m measurement, err error) {
	fd, err := unix.MemfdCreate(protocol.MemoryName, unix.MFD_CLOEXEC)
	if err != nil {
		return m, err
	}
	file := os.NewFile(uintptr(fd), "batch")
	defer file.Close()
	if err := file.Truncate(int64(unsafe.Sizeof(protocol.Batch{}))); err != nil {
		return m, err
	}
	mapping, err := unix.Mmap(fd, 0, int(unsafe.Sizeof(protocol.Batch{})), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return m, err
	}
	defer unix.Munmap(mapping)
	memory := (*protocol.Batch)(unsafe.Pointer(&mapping[0]))
	memory.Mode, memory.Touch = p.mode, p.touch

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

// converse hands a runner the batches in turn, and measures it after each.
func (p pass) converse(pid int, memory *protocol.Batch, proceed *os.File, answers *json.Decoder) (m measurement, err error) {
	listen := func() (a protocol.Answer, err error) {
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
	planned := plan.Batch{Tasks: memory.Task[:], Ops: memory.Op[:]}
	var live []liveBlock
	var weightedRSS, weights float64
	defer func() { dense.Release(live) }()
	for i, batch := range p.plan.Batches {
		if err := p.plan.Load(batch, &planned); err != nil {
			return m, err
		}
		memory.Tasks, memory.Ops = uint32(len(planned.Tasks)), uint32(len(planned.Ops))
		for _, t := range planned.Imports {
			memory.Table[t.Number], memory.Seeds[t.Number] = live[t.Block].address, live[t.Block].seed
		}
		memory.Elapsed, memory.Describe = m.elapsed, 0
		if batch.AtPeak || i == len(p.plan.Batches)-1 {
			memory.Describe = 1
		}
		if p.before != nil {
			p.before(memory, planned.Origins)
		}
		proceed.Write([]byte{0})
		a, err := listen()
		if err != nil {
			return m, err
		}
		m.elapsed, m.failed, m.atEnd = m.elapsed+a.Elapsed, a.Failed, a.Description
		if batch.AtPeak {
			m.atPeak = a.Description
		}
		for _, t := range planned.Exports {
			live = dense.Reach(live, int(t.Block))
			live[t.Block] = liveBlock{memory.Table[t.Number], memory.Seeds[t.Number]}
		}
		if p.after != nil {
			p.after(memory)
		}
		usage := readUsage(pid)
		m.rss, m.pageTables = max(m.rss, less(usage.rss, start.rss)), max(m.pageTables, less(usage.pageTables, start.pageTables))
		weightedRSS, weights = weightedRSS+float64(usage.anonymous)*p.plan.Weight(i), weights+p.plan.Weight(i)
		m.anonymous, m.meanRSS = usage.anonymous, uint64(weightedRSS/max(weights, 1))
		m.faults = less(usage.faults, start.faults)
		if i%16 == 0 && m.rss > 1<<30 && headroom.Bytes() < 256<<20 {
			return m, errors.New("stopped, because the machine is running out of memory; try --touch first")
		}
	}
	return m, nil
}

// less subtracts, and stops at zero.
func less(a, b uint64) uint64 { return a - min(a, b) }

// readUsage gives a process's peak resident memory, its page tables, and its page faults so far.
func readUsage(pid int) (m measurement) {
	status := procfs.Status(pid)
	m.rss, m.pageTables = status.Bytes("VmHWM"), status.Bytes("VmPTE")
	m.mapped, m.anonymous = status.Bytes("RssFile")+status.Bytes("RssShmem"), status.Bytes("RssAnon")
	if fields := procfs.Stat(pid); len(fields) > 9 {
		minor, _ := strconv.ParseUint(fields[7], 10, 64)
		major, _ := strconv.ParseUint(fields[9], 10, 64)
		m.faults = minor + major
	}
	return m
}
