package foreign

import (
	"bytes"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// valgrind --trace-malloc=yes. It prints a call before making it and the result afterwards, so a
// complaint, the program's output, or another thread's or process's call may come between the two.
// A process prints its "--PID--" only where it believes that a line starts.
//
// This file splits lines into calls and results. valgrind_calls.go reads a call's arguments, and
// valgrind_pairing.go gives each result to its call.
var valgrindFormat = TextFormat{
	Name: "valgrind", Lacks: NoThreads | NoTimes | NoStacks, Distinctive: true,
	NewParser: func(s *lines.Scanner, sink Sink) lines.Parser {
		p := &valgrindParser{scanner: s, sink: sink, processes: map[uint64]*valgrindProcess{}, warned: map[string]bool{}}
		s.AtEnd(p.finish)
		return p.parse
	},
}

type valgrindParser struct {
	scanner   *lines.Scanner
	sink      Sink
	processes map[uint64]*valgrindProcess // by pid
	midLine   []*valgrindProcess          // those whose next words will have no prefix, the latest last
	hasCalls  bool
	command   []string        // the latest, which a fork is taken to share
	verbose   bool            // the log has a banner, so each process ends with a summary
	warned    map[string]bool // by the warning's format
}

var errNoValgrindCalls = errors.New("this is a valgrind log with no heap calls in it; " +
	"run valgrind with --trace-malloc=yes, or use `heaptape record`")

// valgrindPrefix finds "--PID--" or "==PID==", which may hold a time stamp too, and may follow
// output of the program's that had no line end.
func valgrindPrefix(line []byte) (pid uint64, mark byte, rest []byte) {
	for i := 0; i+4 < len(line); i++ {
		mark = line[i]
		if mark != '-' && mark != '=' && mark != '*' || line[i+1] != mark {
			continue
		}
		end := i + 2
		pid = 0
		for ; end < len(line) && end < i+40 && strings.IndexByte("0123456789:. \t", line[end]) >= 0; end++ {
			if lines.IsDigit(line[end]) {
				pid = pid*10 + uint64(line[end]-'0')
			} else {
				pid = 0 // that was part of a time stamp
			}
		}
		if pid != 0 && pid <= math.MaxUint32 && end+1 < len(line) && line[end] == mark && line[end+1] == mark {
			return pid, mark, lines.SkipSpace(line[end+2:])
		}
	}
	return 0, 0, nil
}

func (p *valgrindParser) parse(line []byte) error {
	var pid uint64 // whose words come next
	if n := len(p.midLine); n > 0 {
		pid = p.midLine[n-1].pid
	}
	verdict, prefixed := lines.ErrStray, false
	for rest := line; len(rest) > 0; {
		afterCall := verdict == nil
		if result, ok := cutValgrindResult(rest); ok && pid != 0 {
			return p.parseResult(pid, result, afterCall, prefixed)
		}
		if name, arguments, ok := cutValgrindCall(rest); ok && pid != 0 {
			var err error
			rest, err = p.parseCall(pid, name, arguments)
			if err != nil {
				return err
			}
			verdict, prefixed = nil, false
			continue
		}
		next, mark, after := valgrindPrefix(rest)
		if next == 0 {
			return p.otherText(rest, verdict)
		}
		pid, prefixed, rest = next, true, after
		p.endLine(p.processes[pid])
		if verdict != nil {
			verdict = lines.ErrRemark
		}
		if mark != '-' {
			return p.parseMessage(pid, rest, verdict)
		}
	}
	return verdict
}

// cutValgrindResult returns what follows the "=" that opens a result.
func cutValgrindResult(text []byte) (result []byte, ok bool) {
	result, ok = bytes.CutPrefix(text, []byte("="))
	return lines.SkipSpace(result), ok && !bytes.HasPrefix(result, []byte("="))
}

// otherText judges the end of a line, which is no call or result. The verdict is that on its start.
func (p *valgrindParser) otherText(text []byte, verdict error) error {
	switch {
	case verdict == lines.ErrStray:
	case !p.scanner.Whole():
		return errors.New("the call is cut short")
	case verdict == lines.ErrRemark && bytes.Contains(text, []byte(") = 0x")):
		return lines.ErrStray // a call that we do not know, which must not pass in silence
	}
	return verdict
}

// parseMessage reads one of the tool's messages to the user.
func (p *valgrindParser) parseMessage(pid uint64, text []byte, verdict error) error {
	p.scanner.SetUncut(true)
	if command, ok := bytes.CutPrefix(text, []byte("Command:")); ok {
		p.command = splitEscaped(command)
		if _, err := p.start(pid, p.command); err != nil {
			return err
		}
	} else if bytes.HasPrefix(text, []byte("Memcheck, a memory error detector")) {
		p.verbose = true
	} else if process := p.processes[pid]; process != nil && bytes.Contains(text, []byte(" SUMMARY:")) {
		process.summed = true
	}
	return verdict
}

// splitEscaped splits a command in which valgrind has put a backslash before each space of an argument.
func splitEscaped(text []byte) []string {
	words := splitCommand(bytes.ReplaceAll(text, []byte(`\ `), []byte{0}))
	for i := range words {
		words[i] = strings.ReplaceAll(words[i], "\x00", " ")
	}
	return words
}

// parseCall reads a call from after its opening bracket, and returns what follows it on the line.
func (p *valgrindParser) parseCall(pid uint64, name string, text []byte) (rest []byte, err error) {
	arguments, rest, closed := bytes.Cut(text, []byte(")"))
	if !closed {
		return nil, errors.New("the call's arguments do not end")
	}
	call, err := readValgrindCall(name, arguments)
	if err != nil {
		return nil, err
	}
	process, err := p.process(pid)
	if err != nil {
		return nil, err
	}
	p.hasCalls = true
	rest = lines.SkipSpace(rest)
	if result, ok := cutValgrindResult(rest); ok && call.reply == noReply && (string(result) == "0" || string(result) == "0x0") {
		rest = nil // some releases print that a call was refused
	}
	p.scanner.SetUncut(call.Kind == Free)
	p.endLine(process)
	if call.reply == addressReply || call.reply == numberReply {
		p.midLine = appendBounded(p.midLine, process)
	}
	call.Thread, call.line = process.thread, p.scanner.Number()
	return rest, p.begin(process, call)
}

// parseResult reads what follows an "=", which comes straight after a call, after a prefix, or neither.
func (p *valgrindParser) parseResult(pid uint64, text []byte, afterCall, prefixed bool) error {
	if len(text) > 0 && !lines.IsDigit(text[0]) && !afterCall && !prefixed {
		return lines.ErrStray
	}
	process, err := p.process(pid)
	if err != nil {
		return err
	}
	if !prefixed && len(p.midLine) > 1 { // any of them may have printed it
		for _, candidate := range p.midLine {
			if err := p.doubt(candidate, p.scanner.Number(), valgrindAmbiguous); err != nil {
				return err
			}
		}
	}
	p.endLine(process)
	return p.complete(process, text, afterCall && !prefixed)
}

// endLine notes that a process's next words will have a prefix.
func (p *valgrindParser) endLine(process *valgrindProcess) {
	if i := slices.Index(p.midLine, process); i >= 0 {
		p.midLine = slices.Delete(p.midLine, i, i+1)
	}
}

// process returns the latest process with a pid, which it starts if there is none.
func (p *valgrindParser) process(pid uint64) (*valgrindProcess, error) {
	if process := p.processes[pid]; process != nil {
		return process, nil
	}
	return p.start(pid, nil)
}

// start begins a process. One that valgrind did not introduce by its command was forked.
func (p *valgrindParser) start(pid uint64, command []string) (*valgrindProcess, error) {
	if replaced := p.processes[pid]; replaced != nil {
		if err := p.dropUnanswered(replaced); err != nil {
			return nil, err
		}
	}
	forked := command == nil && len(p.processes) > 0
	if forked {
		command = p.command
	}
	id, err := p.sink.AddProcess(uint32(pid), command)
	if err != nil {
		return nil, err
	}
	thread, err := p.sink.AddThread(id, 0)
	if err != nil {
		return nil, err
	}
	p.processes[pid] = &valgrindProcess{id: id, pid: pid, thread: thread}
	if forked {
		p.sink.Event(Event{Kind: Gap, Thread: thread})
	}
	return p.processes[pid], nil
}

func (p *valgrindParser) finish() error {
	if !p.hasCalls {
		return errNoValgrindCalls
	}
	var unfinished []uint64
	for _, pid := range slices.Sorted(maps.Keys(p.processes)) {
		process := p.processes[pid]
		err := p.dropUnanswered(process)
		if err == nil && p.verbose && !process.summed {
			unfinished, err = append(unfinished, pid), p.sink.Unfinished(process.id)
		}
		if err != nil {
			return err
		}
	}
	if len(unfinished) > 0 {
		p.sink.Warn("the log has no closing summary for pid %d, so later calls are missing: it was cut, or the process "+
			"ran another program, which valgrind follows only with --trace-children=yes", unfinished[0])
	}
	return nil
}
