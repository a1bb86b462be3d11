package timing

import (
	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/replay/internal/check"
)

// Package replay has a twin of each of these types, and explains their fields.

type Options struct {
	PID        uint32
	Process    string
	Allocators []Allocator
	Runs       int
	Serial     bool
	Speed      float64
	Touch      string
	Latency    bool
	Breakdown  bool
	Verify     bool
	Sweep      bool
	Progress   func(done, total int)
}

type Allocator struct {
	Name    string
	Smalloc core.Config
}

type Result struct {
	Allocators  []Timing
	Threads     int
	PeakBytes   uint64
	Warnings    []string
	Calibration *Calibration
	Recommended *Recommendation
}

type Recommendation struct {
	Name        string
	Environment []string
	Reason      string
}

type Calibration struct {
	Allocator     string
	RecordedBytes uint64
	ReplayedBytes uint64
}

type Timing struct {
	Name        string
	Library     string
	Error       string
	Environment []string

	Ops            uint64
	Runs           int
	NsPerOp        float64
	NsPerOpMin     float64
	NsPerOpMax     float64
	HarnessNsPerOp float64
	WallNs         uint64
	Verdict        string

	PeakRSSBytes   uint64
	MeanRSSBytes   uint64
	FinalRSSBytes  uint64
	PageTableBytes uint64
	PageFaults     uint64
	Failed         uint64
	Counters       map[string]uint64

	Table     *Table
	Breakdown *Breakdown

	Latency map[string]Latency
	Late    *Latency

	Verified *check.Verdict
}

type Table struct {
	Columns []string
	Rows    [][]uint64
}

type Breakdown struct {
	RequestedBytes uint64
	RoundingBytes  uint64
	MetadataBytes  uint64
	FreeHeldBytes  uint64
}

type Latency struct {
	Count uint64
	P50   int64
	P99   int64
	P999  int64
	Max   int64
}
