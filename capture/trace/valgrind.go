package trace

import (
	"bytes"
	"errors"
	"math"
	"strconv"
	"strings"
)

// valgrind --trace-malloc=yes. It prints a call before making it and the result afterwards, so a
// complaint, a nested call or another thread's call may come between the two.
var valgrindFormat = lineFormat{
	name: "valgrind", lacks: NoThreads | NoTimes | NoStacks,
	newParser: func(s *lineSource) lineParser {
		return (&valgrindParser{source: s, processes: map[uint64]*valgrindProcess{}}).parse
	},
}

type valgrindParser struct {
	source    *lineSource
	processes map[uint64]*valgrindProcess
}

type valgrindProcess struct {
	thread  ThreadID
	pending []Event // calls that wait for their results; Kind is zero for one that is no allocation
}

// valgrindPrefix finds "--PID--" or "==PID==", which may hold a time stamp too, and may follow
// output of the program's that had no line end.
func valgrindPrefix(line []byte) (pid uint64, mark byte, rest []byte) {
	for i := 0; i+4 < len(line); i++ {
		if mark = line[i]; mark != '-' && mark != '=' && mark != '*' || line[i+1] != mark {
			continue
		}
		end := i + 2
		for pid = 0; end < len(line) && end < i+40 && strings.IndexByte("0123456789:. \t", line[end]) >= 0; end++ {
			if pid = pid*10 + uint64(line[end]-'0'); digitValues[line[end]] > 9 {
				pid = 0
			}
		}
		if pid != 0 && pid <= math.MaxUint32 && end+1 < len(line) && line[end] == mark && line[end+1] == mark {
			return pid, mark, skipSpace(line[end+2:])
		}
	}
	return 0, 0, nil
}

func (p *valgrindParser) parse(line []byte) error {
	pid, mark, rest := valgrindPrefix(line)
	if pid == 0 {
		return errForeign
	}
	if mark != '-' {
		p.source.vouched = true
		if command, ok := bytes.CutPrefix(rest, []byte("Command:")); ok {
			return p.start(pid, strings.Fields(string(command[:min(len(command), maxString)])))
		}
		return nil
	}
	for len(rest) > 0 {
		open := bytes.IndexByte(rest, '(')
		var err error
		if rest[0] == '=' {
			return p.result(pid, skipSpace(rest[1:]))
		} else if open > 0 && isValgrindCall(rest[:open]) {
			rest, err = p.call(pid, string(rest[:open]), rest[open+1:])
		} else if rest = nil; !p.source.whole {
			err = errors.New("the call is cut short")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isValgrindCall(name []byte) bool {
	switch string(name) {
	case "malloc", "calloc", "realloc", "memalign", "aligned_alloc", "posix_memalign", "free", "cfree", "free_sized", "free_aligned_sized",
		"reallocarray", "malloc_usable_size":
		return true
	}
	return !bytes.ContainsAny(name, " \t") && (bytes.HasPrefix(name, []byte("_Zn")) || bytes.HasPrefix(name, []byte("_Zd")) || bytes.HasPrefix(name, []byte("__builtin_")))
}

// start begins a process. One that valgrind did not introduce by its command was forked.
func (p *valgrindParser) start(pid uint64, command []string) error {
	catalog, forked := p.source.catalog, command == nil && len(p.processes) > 0
	id, err := add[ProcessID](catalog, tagProcess, Process{PID: uint32(pid), Command: command})
	if err != nil {
		return err
	}
	thread, err := add[ThreadID](catalog, tagThread, Thread{Process: id})
	if p.processes[pid] = (&valgrindProcess{thread: thread}); err == nil && forked {
		p.source.emit(Gap, thread, 0, 0)
	}
	return err
}

func (p *valgrindParser) call(pid uint64, name string, text []byte) (rest []byte, err error) {
	list, rest, closed := bytes.Cut(text, []byte(")"))
	if !closed {
		return nil, errors.New("the call's arguments do not end")
	}
	var plain [3]uint64
	var align uint64
	n := 0
	for argument := range bytes.SplitSeq(list, []byte(",")) {
		label, value := cutField(skipSpace(argument))
		if len(value) == 0 {
			value = label
		}
		number, err := strconv.ParseUint(string(value), 0, 64)
		if err != nil {
			return nil, errors.New("the argument " + quoteStart(value) + " is no 64-bit number")
		}
		if string(label) == "al" {
			align = number
		} else if n < len(plain) {
			plain[n], n = number, n+1
		}
	}
	if p.processes[pid] == nil {
		if err := p.start(pid, nil); err != nil {
			return nil, err
		}
	}
	process, rest := p.processes[pid], skipSpace(rest)
	var outer Event
	if n := len(process.pending); n > 0 {
		outer = process.pending[n-1]
	}
	call := Event{Kind: Malloc, Size: plain[0], Align: align}
	switch {
	case strings.Contains(name, "free") || strings.HasPrefix(name, "_Zd") || strings.Contains(name, "delete"):
		if p.source.vouched = true; plain[0] != 0 && (outer.Kind != Realloc || outer.Size != 0 || outer.Old != plain[0]) {
			p.source.emit(Free, process.thread, plain[0], 0)
		}
		return rest, nil
	case name == "malloc" && outer.Kind == Realloc && outer.Old == 0 && outer.Size == call.Size:
		return rest, nil
	case name == "calloc":
		if call = (Event{Kind: Calloc, Size: product(plain[0], plain[1])}); call.Size == math.MaxUint64 && !bytes.HasPrefix(rest, []byte("=")) {
			p.source.emit(Calloc, process.thread, 0, call.Size) // valgrind prints no result for this
			return rest, nil
		}
	case name == "realloc":
		call = Event{Kind: Realloc, Old: plain[0], Size: plain[1]}
	case name == "reallocarray":
		call = Event{Kind: Realloc, Old: plain[0], Size: product(plain[1], plain[2])}
	case name == "malloc_usable_size":
		call = Event{}
	case align != 0:
		call.Kind = Memalign
	}
	if len(process.pending) > 1000 { // results that never came
		process.pending = process.pending[:0]
	}
	process.pending = append(process.pending, call)
	return rest, nil
}

func (p *valgrindParser) result(pid uint64, text []byte) error {
	process := p.processes[pid]
	if process == nil || len(process.pending) == 0 {
		return errForeign
	}
	call := process.pending[len(process.pending)-1]
	process.pending = process.pending[:len(process.pending)-1]
	if call.Kind == 0 {
		return nil
	}
	f := fieldScanner{rest: text}
	if addr := p.source.address(&f); f.err == nil {
		e := p.source.emit(call.Kind, process.thread, addr, call.Size)
		e.Old, e.Align = call.Old, call.Align
	}
	return f.err
}
