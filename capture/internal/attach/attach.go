// Package attach gets the shim into a process that is running, and takes its hooks out again.
//
//  1. Refuse a process that it might harm (refusals.go, seccomp.go).
//  2. Borrow one thread, wherever it is (thread_amd64.go), to map the shim (image.go) and the rings.
//  3. Make the allocators' symbols name the shim's stubs, so that whatever is bound from now on comes to it.
//  4. Replace each pointer to those allocators that is in some module's data already (modules.go).
//  5. Tell the shim that all are replaced. It leaves out any child that was forked sooner.
//
// Each step leaves the process whole, and so does heaptape's death in the middle of one. The shim
// stays for good, as a thread may be inside it, or have kept a pointer to it. A later attach uses it again.
package attach

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/heaptape/heaptape/capture/internal/hooks"
	"github.com/heaptape/heaptape/capture/internal/rings"
	"github.com/heaptape/heaptape/internal/procfs"
)

// Options says how to attach.
type Options struct {
	Shim         string // the path of its attached build
	Rings        rings.Settings
	TrustSeccomp bool // go on although the process's filter cannot be read, or might kill it
}

// A Process is one that heaptape may change. Only one heaptape at a time can hold it.
type Process struct {
	PID          int
	LongestPause time.Duration    // of any thread that was borrowed
	LinkedIn     *hooks.Allocator // the executable's own, if it is hooked
	Unhooked     string           // why that is not, if there is one
	Wrapped      bool             // it reports its allocator's calls itself

	options Options
	memory  *os.File // its /proc/PID/mem, which stays with this program through an exec
	auxv    []byte
	glibc   glibc
	image   *image
	regions []procfs.Region // as they were just before a thread was last borrowed
	hadShim bool            // of any release
}

// patience is how long heaptape waits for a moment at which it can go on.
const patience = 3 * time.Second

// errNotNow is for what may be otherwise in a moment.
type errNotNow struct{ error }

func persist(try func() error) error {
	for deadline, nap := time.Now().Add(patience), 100*time.Microsecond; ; nap = min(2*nap, 20*time.Millisecond) {
		err := try()
		passing, ok := errors.AsType[errNotNow](err)
		if !ok {
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("no safe moment came in %v: %w; try again, or start it with `heaptape record --paused`", patience, passing.error)
		}
		time.Sleep(nap)
	}
}

// Open looks at a process, and changes nothing. Its errors follow "cannot attach to PID: ".
func Open(pid int, options Options) (_ *Process, err error) {
	p := &Process{PID: pid, options: options}
	if err := refuseByStatus(pid); err != nil {
		return nil, err
	}
	p.memory, err = os.OpenFile(procfs.Path(pid, "mem"), os.O_RDWR, 0)
	if err != nil {
		return nil, explainDenial(pid, err)
	}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	if syscall.Flock(int(p.memory.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == syscall.EWOULDBLOCK {
		return nil, errors.New("another heaptape is attached to it; stop that one first")
	}
	p.auxv, _ = os.ReadFile(procfs.Path(pid, "auxv"))
	if err := refuseByProgram(pid, procfs.Regions(pid)); err != nil {
		return nil, err
	}
	if err := persist(p.findGlibc); err != nil {
		return nil, err
	}
	regions := procfs.Regions(pid)
	p.hadShim = slices.ContainsFunc(regions, func(r procfs.Region) bool { return strings.HasPrefix(r.Path, rings.MemoryLink) })
	p.image, err = readImage(options.Shim, regions)
	if err == nil && p.image.base != 0 {
		err = p.recallOriginals()
	}
	if err == nil {
		err = p.checkFilters()
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// Close lets another heaptape have the process.
func (p *Process) Close() { p.memory.Close() }

// Attach sends the process's calls to the shim, and returns the rings, with recording off.
func (p *Process) Attach() (*rings.Memory, error) {
	if p.image.base != 0 { // a heaptape that was killed leaves its hooks in
		if err := p.closeLastRecording(); err != nil {
			return nil, err
		}
		if err := cmp.Or(p.fillMailbox(), p.Detach()); err != nil {
			return nil, err
		}
	}
	modules := p.modules()
	entries, err := p.findEntries(modules)
	if err == nil && p.image.base == 0 {
		err = p.loadImage()
	}
	if err != nil {
		return nil, err
	}
	memory, err := p.connect()
	if err != nil {
		return nil, err
	}
	replacements, err := p.addHooks(entries)
	if err == nil {
		err = p.redirect(modules, replacements, 0, p.image.address("heaptape_wrap"))
	}
	if err == nil {
		err = p.write(p.image.mailbox(hasEveryHookOffset), uint32(1))
	}
	if err != nil {
		memory.Shut()
		memory.Close()
		p.Detach()
		return nil, err
	}
	return memory, nil
}

// Detach sends the calls straight to the allocator again. It does nothing if the shim is not there.
func (p *Process) Detach() error {
	if p.image.base == 0 {
		return nil
	} else if !p.IsShimIn(p.memory) {
		return errEnded
	}
	replacements, err := p.replacements()
	if err != nil {
		return err
	}
	back := map[uint64]uint64{}
	for real, ours := range replacements {
		back[ours] = real
	}
	return p.redirect(p.modules(), back, p.image.address("heaptape_wrap"), 0)
}

// redirect replaces some functions' addresses with others, and gives each wrapper's variable a new value.
// The symbols go first. A module that is loaded after that needs nothing, and any other is then listed.
func (p *Process) redirect(modules []*module, replacements map[uint64]uint64, oldWrap, newWrap uint64) error {
	var symbols, pointers []change
	for _, m := range modules {
		symbols = append(symbols, m.symbolChanges(replacements)...)
	}
	if err := p.apply(symbols); err != nil {
		return err
	}
	for _, m := range p.modules() {
		pointers = append(pointers, m.pointerChanges(replacements)...)
		for _, variable := range m.wrappers() {
			pointers = append(pointers, m.change(variable, oldWrap, newWrap))
		}
	}
	return p.apply(pointers)
}

func (p *Process) apply(changes []change) error {
	for batch := range slices.Chunk(changes, mostChanges) {
		err := p.borrow(func(t *thread) error {
			if err := p.write(p.image.mailbox(changesOffset), batch); err != nil {
				return err
			}
			switch failures, err := t.serve(requestChange, uint64(len(batch))); {
			case err != nil:
				return err
			case failures < 0:
				return errNotNow{errors.New("a thread stayed inside dlopen or dlclose")}
			case failures > 0:
				return errors.New("its relocations may not be changed, as they are sealed or a policy forbids it; start it with `heaptape record --paused`")
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// connect has the process make the rings, so that no path or permission of ours matters to it.
func (p *Process) connect() (memory *rings.Memory, err error) {
	if err := p.fillMailbox(); err != nil {
		return nil, err
	}
	var session [8]byte
	rand.Read(session[:])
	err = p.borrow(func(t *thread) error {
		descriptor, file, err := t.createFile(rings.MemoryName)
		if err != nil {
			return err
		}
		memory, err = rings.Adopt(file, p.options.Rings)
		if err != nil {
			t.syscall(syscall.SYS_CLOSE, descriptor)
			return err
		}
		loader := p.glibc.loader
		address, err := t.serve(requestConnect, descriptor, binary.NativeEndian.Uint64(session[:]), loader.Start, loader.Size())
		if err == nil && address < 0 {
			err = errors.New("it could not map the rings; raise its `ulimit -v`, as with `prlimit --as`")
		}
		return err
	})
	if err != nil && memory != nil {
		memory.Shut()
		memory.Close()
	}
	return memory, err
}

// closeLastRecording waits until no thread is writing to the last recording's rings.
func (p *Process) closeLastRecording() error {
	var control uint64
	if err := p.read(p.image.address("shim"), &control); err != nil {
		return err
	}
	if rings.IsInProgress(p.memory, control) { // so this is a fork of the process that it began with
		var hasEveryHook uint32
		if p.read(p.image.mailbox(hasEveryHookOffset), &hasEveryHook); hasEveryHook != 0 {
			return errors.New("another heaptape is recording it, as a child of the process that it attached to; stop that one first")
		}
		return nil // it was forked too soon to take part
	}
	for offset, value := range rings.Closing() {
		if err := p.write(control+offset, value); err != nil {
			return err
		}
	}
	return persist(func() error {
		for _, tid := range procfs.Threads(p.PID) {
			var level uint32
			if descriptor := descriptorOf(tid); descriptor != 0 && p.read(descriptor+spareInDescriptor, &level) == nil && level != 0 {
				return errNotNow{fmt.Errorf("thread %d stayed inside the last recording", tid)}
			}
		}
		return nil
	})
}

// findEntries returns the entry points of every allocator in the process, with their addresses there.
func (p *Process) findEntries(modules []*module) (entries []hooks.Entry, err error) {
	p.Wrapped = slices.ContainsFunc(modules, func(m *module) bool { return len(m.wrappers()) > 0 })
	for _, m := range modules {
		symbols, _ := m.symbols()
		if hooks.IsSanitizer(symbols) {
			return nil, errors.New("it uses a sanitizer, whose allocator must be called directly; build it without -fsanitize")
		}
		a := hooks.Among(symbols)
		if m.isExecutable {
			a, err = p.linkedIn(m, a != nil)
			if err != nil {
				return nil, err
			}
		}
		for i := 0; a != nil && i < len(a.Entries); i++ {
			e := a.Entries[i]
			e.Address += m.bias
			if e.WithoutThrowing != 0 {
				e.WithoutThrowing += m.bias
			}
			entries = append(entries, e)
		}
	}
	return entries, nil
}

// addHooks extends the shim's table, and returns our address for each real one. An entry never
// changes, since the program may have kept a pointer to its stub.
func (p *Process) addHooks(entries []hooks.Entry) (map[uint64]uint64, error) {
	known, err := p.readHooks()
	if err != nil {
		return nil, err
	}
	table, wanted := slices.Clone(known), map[uint64]uint64{}
	for _, e := range entries {
		h := hook{e.Address, e.WithoutThrowing, e.Signature}
		if !slices.Contains(table, h) {
			table = append(table, h)
		}
		wanted[e.Address] = p.image.stub(slices.Index(table, h))
	}
	if len(table) > mostHooks {
		return nil, fmt.Errorf("its allocators have over %d entry points", mostHooks)
	}
	maps.Copy(wanted, p.namedReplacements())
	return wanted, p.write(p.image.address("heaptape_hooks")+uint64(len(known)*binary.Size(hook{})), table[len(known):])
}

// replacements returns our address for each real one that any attach has hooked.
func (p *Process) replacements() (map[uint64]uint64, error) {
	table, err := p.readHooks()
	all := p.namedReplacements()
	for i, h := range table {
		all[h.Real] = p.image.stub(i)
	}
	return all, err
}

// Environment returns the variables that the process started with, unless it has written over them.
func (p *Process) Environment() []string {
	text, _ := os.ReadFile(procfs.Path(p.PID, "environ"))
	return strings.Split(string(text), "\x00")
}

func (p *Process) read(address uint64, into any) error {
	contents := make([]byte, binary.Size(into))
	if _, err := p.memory.ReadAt(contents, int64(address)); err != nil {
		return errEnded
	}
	_, err := binary.Decode(contents, binary.NativeEndian, into)
	return err
}

func (p *Process) write(address uint64, value any) error {
	contents, err := binary.Append(nil, binary.NativeEndian, value)
	if err != nil {
		return err
	}
	if _, err := p.memory.WriteAt(contents, int64(address)); err != nil {
		return errEnded
	}
	return nil
}

var errEnded = errors.New("it has ended, or has started another program")
