package foreign

import (
	"math/bits"
	"slices"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// A valgrindProcess holds one process's calls until their results come. The log does not say which
// thread prints what, so a result is certain only if all the calls that could take it are alike.
type valgrindProcess struct {
	id      ProcessID
	pid     uint64
	thread  ThreadID
	pending []valgrindCall  // the oldest first
	echoes  map[uint64]bool // results that may be printed a second time
	summed  bool            // valgrind has printed its closing summary
	doubted bool            // it has an omission
}

// The warnings for calls that cannot be known. Each takes the first such line.
const (
	valgrindAmbiguous = "the log is ambiguous, first at line %d: calls of several threads or processes wait for a result, " +
		"and it does not say whose this is" + valgrindConsequence
	valgrindNoResult = "the log lacks an aligned call's result, first at line %d, " +
		"as valgrind 3.21 to 3.26 may not print it, and the block is left out" + valgrindConsequence
	valgrindNoCall = "the log has a result with no call, first at line %d, " +
		"as valgrind prints for valloc, and the block is left out" + valgrindConsequence

	valgrindConsequence = "; figures may be off, and calls that do not pair up are no faults; `heaptape record` has no such doubt"
)

// doubt warns once of each kind of doubt, and marks the process as having unpaired calls.
func (p *valgrindParser) doubt(process *valgrindProcess, line uint64, warning string) error {
	if !p.warned[warning] {
		p.warned[warning] = true
		p.sink.Warn(warning, line)
	}
	if process.doubted {
		return nil
	}
	process.doubted = true
	return p.sink.AddOmission(process.id)
}

// appendBounded forgets the oldest item of a list that is longer than valgrind's threads could make it.
func appendBounded[T any](list []T, item T) []T {
	const most = 1000
	return append(list[max(len(list)+1-most, 0):], item)
}

// begin takes a call that has just been printed.
func (p *valgrindParser) begin(process *valgrindProcess, call valgrindCall) error {
	if err := p.dropUnanswered(process); err != nil {
		return err
	}
	if call.Kind == Free || call.Kind == Realloc {
		delete(process.echoes, call.Old|call.Addr) // the address may now be returned in earnest
	}
	outer := process.enclosingRealloc(call)
	switch {
	case outer != nil && call.Kind == Free:
		p.sink.Event(outer.Event)
		outer.Kind, outer.reply = 0, numberReply // " = 0" is to come
	case outer != nil:
		outer.name = call.name
	case call.reply != noReply:
		process.pending = appendBounded(process.pending, call)
	case call.Kind != 0 && (call.Kind != Free || call.Addr != 0):
		p.sink.Event(call.Event)
	}
	return nil
}

// enclosingRealloc finds the realloc that made a call, if one did: before valgrind 3.21, a realloc
// of NULL calls malloc, and one to no bytes calls free.
func (v *valgrindProcess) enclosingRealloc(call valgrindCall) *valgrindCall {
	for i := len(v.pending) - 1; i >= 0; i-- {
		outer := &v.pending[i]
		if outer.Kind != Realloc || outer.name != "realloc" {
			continue
		}
		allocates := call.name == "malloc" && outer.Old == 0 && outer.Size == call.Size
		frees := call.name == "free" && outer.Old != 0 && outer.Old == call.Addr && outer.Size == 0
		if allocates || frees {
			return outer
		}
	}
	return nil
}

// dropUnanswered gives up on the latest call if it may have no result, since none came straight after it.
func (p *valgrindParser) dropUnanswered(process *valgrindProcess) error {
	last := len(process.pending) - 1
	if last < 0 || process.pending[last].reply != doubtfulReply {
		return nil
	}
	line := process.pending[last].line
	process.pending = process.pending[:last]
	return p.doubt(process, line, valgrindNoResult)
}

// complete gives a result to its call. afterCall says that it follows a call on the same line.
func (p *valgrindParser) complete(process *valgrindProcess, text []byte, afterCall bool) error {
	if !lines.HasHexPrefix(text) {
		i := slices.IndexFunc(process.pending, func(call valgrindCall) bool { return call.reply == numberReply })
		if i >= 0 {
			process.pending = slices.Delete(process.pending, i, i+1)
			return nil
		}
	}
	f := lines.Fields{Rest: text}
	addr := p.scanner.Address(&f)
	if f.Err != nil {
		return f.Err
	}
	if process.echoes[addr] && (addr != 0 || !afterCall) {
		delete(process.echoes, addr)
		return nil
	}
	call, found, certain := process.take(addr, afterCall)
	switch {
	case !found && addr == 0:
		return nil
	case !found:
		return p.doubt(process, p.scanner.Number(), valgrindNoCall)
	case !certain:
		if err := p.doubt(process, p.scanner.Number(), valgrindAmbiguous); err != nil {
			return err
		}
	}
	if call.name == "reallocarray" || call.name == "reallocf" {
		if process.echoes == nil {
			process.echoes = map[uint64]bool{}
		}
		process.echoes[addr] = true
	}
	call.Addr = addr
	if addr != 0 && bits.OnesCount64(call.Align) > 1 {
		call.Align = 1 << bits.Len64(call.Align) // valgrind rounds it up, as glibc does
	}
	if process.doubted && !call.fits(addr) {
		call.Align = 0 // it is an earlier guess that was wrong, and not the allocator
	}
	p.sink.Event(call.Event)
	return nil
}

// take removes the call that most likely returned an address: the one on its line, or else the one
// that has waited longest, among those whose alignment it has if there are any.
func (v *valgrindProcess) take(addr uint64, afterCall bool) (call valgrindCall, found, certain bool) {
	best := -1
	certain = true
	for i, candidate := range v.pending {
		if candidate.reply == numberReply {
			continue
		}
		if best < 0 {
			best = i
			continue
		}
		rival := v.pending[best]
		certain = certain && candidate.Event == rival.Event
		if candidate.fits(addr) && (afterCall || !rival.fits(addr)) {
			best = i
		}
	}
	if best < 0 {
		return call, false, false
	}
	call = v.pending[best]
	v.pending = slices.Delete(v.pending, best, best+1)
	return call, true, certain
}

func (c valgrindCall) fits(addr uint64) bool { return c.Align == 0 || addr%c.Align == 0 }
