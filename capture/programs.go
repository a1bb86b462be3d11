package capture

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"

	"github.com/heaptape/heaptape/capture/internal/launch"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/capture/trace"
	"golang.org/x/sys/unix"
)

// programs works out which programs' allocations a recording cannot see: those that were started
// and never loaded the shim, and those that loaded it and do not use malloc.
//
// News of an exec and of the shim's arrival come from different rings, in either order. So both
// are kept for a while, and compared when tidying.
type programs struct {
	warnings warnings
	expected map[pidKey]rings.Exec // the latest for each process
	arrivals map[pidKey]arrival
	ended    map[pidKey]bool     // which of the expected had ended by the last tidying
	missed   map[rings.Exec]bool // by Path and Obstacle alone; each is warned of once
	tidyings int

	blind    map[program]bool       // for each that has been examined
	awaiting map[program][]*process // those that run one that is being examined
	omit     func(*process, trace.Cause)
	findings chan finding // from the background
}

type arrival struct {
	number  rings.Number
	tidying int // when it came
}

// A program is all that decides whether a process has a heap that the shim cannot see.
type program struct {
	executable   string
	pythonMalloc bool
	isHooked     bool // the allocator that is linked into it
}

type finding struct {
	program
	problem string
}

func newPrograms(w warnings, omit func(*process, trace.Cause)) *programs {
	return &programs{warnings: w, omit: omit, expected: map[pidKey]rings.Exec{}, arrivals: map[pidKey]arrival{},
		ended: map[pidKey]bool{}, missed: map[rings.Exec]bool{},
		blind: map[program]bool{}, awaiting: map[program][]*process{}, findings: make(chan finding)}
}

func keyOfExec(e rings.Exec) pidKey { return pidKey{e.Namespace, e.PID} }

func (p *programs) expect(e rings.Exec) {
	key := keyOfExec(e)
	earlier, found := p.expected[key]
	if found && earlier.Latest > e.Latest { // a parent's news of a spawn, after the child's own exec
		return
	}
	if found && key.pid == 0 { // all that had no pid share this key, and none of them arrives
		p.warnOfMissing(earlier)
	}
	p.expected[key] = e
	delete(p.ended, key)
}

func (p *programs) cancel(e rings.ExecFailed) { delete(p.expected, keyOfExec(rings.Exec(e))) }

func (p *programs) arrived(running *process, keys []pidKey) {
	for _, key := range keys {
		p.arrivals[key] = arrival{max(running.number, p.arrivals[key].number), p.tidyings}
	}
}

// examine marks a process if its executable has an allocator that the shim cannot see.
func (p *programs) examine(running *process, runs program) {
	if isBlind, known := p.blind[runs]; known {
		if isBlind {
			p.omit(running, trace.UnseenAllocator)
		}
		return
	}
	if p.awaiting[runs] == nil {
		go func() {
			p.findings <- finding{runs, launch.BlindSpot(runs.executable, runs.pythonMalloc, runs.isHooked)}
		}()
	}
	p.awaiting[runs] = append(p.awaiting[runs], running)
}

func (p *programs) hasArrived(e rings.Exec) bool { return p.arrivals[keyOfExec(e)].number > e.Latest }

// anyRunning says whether a program that has been started runs without the shim, so far.
func (p *programs) anyRunning(isRunning func(pidKey) bool) bool {
	for key, e := range p.expected {
		if !p.hasArrived(e) && isRunning(key) {
			return true
		}
	}
	return false
}

// tidy gives the warnings that are certain by now, so that a trace that is cut short has them.
func (p *programs) tidy(hasEnded func(pidKey) bool) {
	p.tidyings++
	p.collectFindings(false)
	for key, e := range p.expected {
		switch {
		case p.hasArrived(e):
			delete(p.expected, key)
		case p.ended[key]: // and there has been time since to hear from it
			p.warnOfMissing(e)
			delete(p.expected, key)
		}
	}
	clear(p.ended)
	for key := range p.expected {
		p.ended[key] = key.pid == 0 || hasEnded(key)
	}
	const keptFor = 60
	maps.DeleteFunc(p.arrivals, func(_ pidKey, a arrival) bool { return p.tidyings-a.tidying > keptFor })
}

func (p *programs) finish() {
	p.collectFindings(true)
	byPath := func(a, b rings.Exec) int { return cmp.Compare(a.Path, b.Path) }
	for _, e := range slices.SortedFunc(maps.Values(p.expected), byPath) {
		if !p.hasArrived(e) {
			p.warnOfMissing(e)
		}
	}
}

func (p *programs) collectFindings(wait bool) {
	for len(p.awaiting) > 0 {
		var f finding
		if wait {
			f = <-p.findings
		} else {
			select {
			case f = <-p.findings:
			default:
				return
			}
		}
		if f.problem != "" {
			p.warnings.add("%s %s", f.executable, f.problem)
		}
		p.blind[f.program] = f.problem != ""
		for _, running := range p.awaiting[f.program] {
			p.examine(running, f.program)
		}
		delete(p.awaiting, f.program)
	}
}

var obstacles = map[rings.Obstacle]string{
	rings.OtherArchitecture: launch.ForeignAdvice,
	rings.OtherUser: "was started as another user, or in another user namespace, and may not open the recorder's memory; " +
		"put `heaptape record` inside the wrapper, so that both run as that user",
	rings.OtherRoot: "was started under another root or mounts, where the shim's file is not; put `heaptape record` inside the wrapper",
	rings.FatalFilter: "was started under a seccomp filter that might have killed it for the shim's system calls; " +
		"allow the calls that the manual lists",
	rings.OtherProc: "was started where /proc is missing or belongs to another pid namespace, and cannot find the recorder's memory; " +
		"put `heaptape record` inside the wrapper",
	rings.NoVariables: "was started without LD_PRELOAD and " + rings.Variable + " as heaptape set them; " +
		"pass both on, adding any preload of your own after heaptape's, or put `heaptape record` inside the wrapper",
	rings.AddressLimit: "had too little address space left for the shim, which needs 5 MiB and up to a 32nd of the limit; raise `ulimit -v`",
}

func (p *programs) warnOfMissing(e rings.Exec) {
	kind := rings.Exec{Path: filepath.Clean(e.Path), Obstacle: e.Obstacle}
	if p.missed[kind] {
		return
	}
	p.missed[kind] = true
	p.warnings.add("%s was not recorded: it %s", kind.Path, cmp.Or(launch.Obstacle(e.Path), obstacles[e.Obstacle],
		"had not finished loading when it ended, or when the recording did; if it ran, it is static, or no longer at that path"))
}

// ownObstacle is what a child of this process inherits.
func ownObstacle() rings.Obstacle {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) == nil && limit.Cur != unix.RLIM_INFINITY {
		return rings.AddressLimit
	}
	return rings.NoObstacle
}
