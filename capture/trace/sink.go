package trace

import (
	"reflect"
	"slices"

	"github.com/heaptape/heaptape/capture/trace/internal/foreign"
)

// A foreignSink is a stepSource as the parsers of other tools' formats see it: a foreign.Sink.
type foreignSink stepSource

// Event runs once for each line of a file, so it fills the batch's next event in place.
func (f *foreignSink) Event(found foreign.Event) {
	s := (*stepSource)(f)
	if !s.wants(ThreadID(found.Thread)) {
		return
	}
	n := len(s.events)
	if n == cap(s.events) {
		s.events = slices.Grow(s.events, 1)
	}
	s.events = s.events[:n+1]
	e := &s.events[n]
	e.Kind, e.Thread, e.Stack, e.Time = Kind(found.Kind), ThreadID(found.Thread), StackID(found.Stack), found.Time
	e.Addr, e.Old, e.Size, e.Align = found.Addr, found.Old, found.Size, found.Align
	e.Position = s.position()
}

func (f *foreignSink) SetOrigin(name string, lacks foreign.Lack) {
	f.reader.catalog.Origin = Origin{Format: name, Lacks: Lack(lacks)}
}

func (f *foreignSink) AddProcess(pid uint32, command []string) (foreign.ProcessID, error) {
	id, err := f.reader.catalog.add(processTable, &Process{PID: pid, Command: command})
	return foreign.ProcessID(id), err
}

func (f *foreignSink) SetCommand(id foreign.ProcessID, command []string) error {
	process := *f.reader.catalog.Process(ProcessID(id))
	process.Command = command
	return f.reader.catalog.put(processTable, uint64(id), reflect.ValueOf(&process).Elem())
}

func (f *foreignSink) AddThread(process foreign.ProcessID, tid uint32) (foreign.ThreadID, error) {
	id, err := f.reader.catalog.add(threadTable, &Thread{Process: ProcessID(process), TID: tid})
	return foreign.ThreadID(id), err
}

func (f *foreignSink) AddModule(path string) (foreign.ModuleID, error) {
	id, err := f.reader.catalog.add(moduleTable, &Module{Path: path})
	return foreign.ModuleID(id), err
}

func (f *foreignSink) AddLocation(at foreign.Location) (foreign.LocationID, error) {
	id, err := f.reader.catalog.add(locationTable, &Location{Module: ModuleID(at.Module), Address: at.Address})
	return foreign.LocationID(id), err
}

func (f *foreignSink) AddStack(caller foreign.StackID, innermost foreign.LocationID) (foreign.StackID, error) {
	id, err := f.reader.catalog.add(stackTable, &Stack{Caller: StackID(caller), Location: LocationID(innermost)})
	return foreign.StackID(id), err
}

func (f *foreignSink) AddSymbol(s foreign.Symbol) error {
	symbol := Symbol{Module: ModuleID(s.Module), Start: s.Start, Size: s.Size, Name: s.Name, File: s.File, Line: s.Line}
	_, err := f.reader.catalog.add(symbolTable, &symbol)
	return err
}

func (f *foreignSink) AddOmission(process foreign.ProcessID) error {
	_, err := f.reader.catalog.add(omissionTable, &Omission{Process: ProcessID(process), Cause: Bypassed})
	return err
}

func (f *foreignSink) Unfinished(process foreign.ProcessID) error {
	_, err := f.reader.catalog.add(omissionTable, &Omission{Process: ProcessID(process), Cause: Unfinished})
	return err
}

func (f *foreignSink) Warn(format string, arguments ...any) { f.reader.warn(format, arguments...) }
