package trace

import (
	"reflect"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

// A layout says how a struct is stored, in both the binary and the text form. Fields are stored in
// the order given here, whatever their order in the struct.
//
// To give a record another field, add it to the struct and to the end of its layout, with later set.
// A field of Process or Thread also goes into that type's fingerprint, in changes.go.
type layout []field

// A field is one stored field: an integer, a string, or a list of either.
type field struct {
	name  string // in the Go struct
	key   string // in the text form
	hex   bool   // the text form prints it in hexadecimal
	later bool   // it is younger than its record, so a record may end before it, and it is then zero
	index int    // in the Go struct; newLayout finds it
}

func isNumbers(field reflect.Value) bool { return field.Type() == reflect.TypeFor[[]uint64]() }

func newLayout[T any](fields ...field) layout {
	for i := range fields {
		found, ok := reflect.TypeFor[T]().FieldByName(fields[i].name)
		if !ok {
			panic("trace: a layout names the unknown field " + fields[i].name)
		}
		fields[i].index = found.Index[0]
	}
	return fields
}

var originLayout = newLayout[Origin](
	field{name: "Format", key: "format"},
	field{name: "Lacks", key: "lacks"},
	field{name: "Started", key: "started"},
	field{name: "SampleInterval", key: "sample-interval", later: true},
)

// A table describes one of the catalog's slices, and the record that holds an entry of it.
type table struct {
	tag     byte               // of the record in the binary form
	keyword string             // of the record in the text form
	limit   int                // on the number of entries
	mutable bool               // an entry may be sent again, so the binary form gives its ID
	slice   func(*Catalog) any // returns a pointer to it
	layout  layout
}

// A tableID is an index into tables.
type tableID int

// Tables are written in this order, so each refers only to itself and to those before it.
const (
	processTable tableID = iota
	threadTable
	moduleTable
	locationTable
	stackTable
	symbolTable
	warningTable
	cutTable
	omissionTable
	touchTable
	footprintTable
	censusTable
	controlTable
	scanTable
	verdictTable
	limitTable
	tableCount
)

var tables = [tableCount]table{
	processTable: {
		tag: tagProcess, keyword: "process", limit: limits.Threads, mutable: true,
		slice: func(c *Catalog) any { return &c.Processes },
		layout: newLayout[Process](
			field{name: "PID", key: "pid"},
			field{name: "Parent", key: "parent"},
			field{name: "Start", key: "start"},
			field{name: "End", key: "end"},
			field{name: "Ending", key: "ending"},
			field{name: "Status", key: "status"},
			field{name: "Command", key: "arg"},
		),
	},
	threadTable: {
		tag: tagThread, keyword: "thread", limit: limits.Threads, mutable: true,
		slice: func(c *Catalog) any { return &c.Threads },
		layout: newLayout[Thread](
			field{name: "Process", key: "process"},
			field{name: "TID", key: "tid"},
			field{name: "Name", key: "name"},
		),
	},
	moduleTable: {
		tag: tagModule, keyword: "module", limit: limits.Threads,
		slice: func(c *Catalog) any { return &c.Modules },
		layout: newLayout[Module](
			field{name: "Path", key: "path"},
			field{name: "BuildID", key: "build-id"},
		),
	},
	locationTable: {
		tag: tagLocation, keyword: "location", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Locations },
		layout: newLayout[Location](
			field{name: "Module", key: "module"},
			field{name: "Address", key: "address", hex: true},
		),
	},
	stackTable: {
		tag: tagStack, keyword: "stack", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Stacks },
		layout: newLayout[Stack](
			field{name: "Caller", key: "caller"},
			field{name: "Location", key: "location"},
		),
	},
	symbolTable: {
		tag: tagSymbol, keyword: "symbol", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Symbols },
		layout: newLayout[Symbol](
			field{name: "Module", key: "module"},
			field{name: "Start", key: "start", hex: true},
			field{name: "Size", key: "size", hex: true},
			field{name: "Name", key: "name"},
			field{name: "File", key: "file"},
			field{name: "Line", key: "line"},
		),
	},
	warningTable: {
		tag: tagWarning, keyword: "warning", limit: limits.Warnings,
		slice: func(c *Catalog) any { return &c.Warnings },
		layout: newLayout[Warning](
			field{name: "Text", key: "text"},
		),
	},
	cutTable: {
		tag: tagCut, keyword: "cut", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Cuts },
		layout: newLayout[Cut](
			field{name: "Stack", key: "stack"},
			field{name: "Reason", key: "reason"},
		),
	},
	omissionTable: {
		tag: tagOmission, keyword: "omission", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Omissions },
		layout: newLayout[Omission](
			field{name: "Process", key: "process"},
			field{name: "Cause", key: "cause"},
		),
	},
	touchTable: {
		tag: tagTouch, keyword: "touch", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Touches },
		layout: newLayout[Touch](
			field{name: "Thread", key: "thread"},
			field{name: "Time", key: "time"},
			field{name: "Size", key: "size"},
			field{name: "Written", key: "written"},
		),
	},
	footprintTable: {
		tag: tagFootprint, keyword: "footprint", limit: limits.Threads,
		slice: func(c *Catalog) any { return &c.Footprints },
		layout: newLayout[Footprint](
			field{name: "Process", key: "process"},
			field{name: "Allocator", key: "allocator"},
			field{name: "PeakAnonymous", key: "peak-anonymous"},
			field{name: "Samples", key: "samples"},
			field{name: "PeakHeap", key: "peak-heap"},
			field{name: "Settings", key: "setting"},
			field{name: "CPUs", key: "cpus"},
			field{name: "Linkage", key: "linkage", later: true},
		),
	},
	censusTable: {
		tag: tagCensus, keyword: "census", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Censuses },
		layout: newLayout[Census](
			field{name: "Process", key: "process"},
			field{name: "Time", key: "time"},
			field{name: "PageSize", key: "page-size"},
			field{name: "FileBytes", key: "file"},
			field{name: "StackBytes", key: "stack"},
			field{name: "OtherBytes", key: "other"},
			field{name: "Mappings", key: "mappings"},
			field{name: "Pages", key: "pages"},
			field{name: "CodeBytes", key: "code", later: true},
		),
	},
	controlTable: {
		tag: tagControl, keyword: "control", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Controls },
		layout: newLayout[Control](
			field{name: "Process", key: "process"},
			field{name: "Time", key: "time"},
			field{name: "Parameter", key: "parameter"},
			field{name: "Value", key: "value"},
		),
	},
	scanTable: {
		tag: tagScan, keyword: "scan", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Scans },
		layout: newLayout[Scan](
			field{name: "Process", key: "process"},
			field{name: "Time", key: "time"},
			field{name: "Extent", key: "extent"},
		),
	},
	verdictTable: {
		tag: tagVerdict, keyword: "verdict", limit: limits.Frames,
		slice: func(c *Catalog) any { return &c.Verdicts },
		layout: newLayout[Verdict](
			field{name: "Scan", key: "scan"},
			field{name: "Stack", key: "stack"},
			field{name: "State", key: "state"},
			field{name: "Bytes", key: "bytes"},
			field{name: "Blocks", key: "blocks"},
			field{name: "Root", key: "root"},
			field{name: "RootName", key: "root-name"},
			field{name: "HeldBytes", key: "held"},
			field{name: "Chain", key: "chain"},
		),
	},
	limitTable: {
		tag: tagLimit, keyword: "limit", limit: limits.Threads,
		slice: func(c *Catalog) any { return &c.Limits },
		layout: newLayout[Limit](
			field{name: "Process", key: "process"},
			field{name: "Bytes", key: "bytes"},
		),
	},
}

// entries returns the table's slice in a catalog, which can be set.
func (t tableID) entries(c *Catalog) reflect.Value { return reflect.ValueOf(tables[t].slice(c)).Elem() }

// newEntry returns a zero entry of the table, which can be set.
func (t tableID) newEntry(c *Catalog) reflect.Value {
	return reflect.New(t.entries(c).Type().Elem()).Elem()
}
