package replay

import (
	"github.com/heaptape/heaptape/replay/internal/check"
	"github.com/heaptape/heaptape/replay/internal/timing"
)

// The public types are not aliases of the internal ones, since go doc would then hide their fields.

func resultOf(r *timing.Result) *Result {
	result := &Result{Threads: r.Threads, PeakBytes: r.PeakBytes, Warnings: r.Warnings, Calibration: (*Calibration)(r.Calibration),
		Recommended: (*Recommendation)(r.Recommended)}
	for _, t := range r.Allocators {
		result.Allocators = append(result.Allocators, timingOf(t))
	}
	return result
}

func timingOf(t timing.Timing) Timing {
	row := Timing{
		Name: t.Name, Library: t.Library, Error: t.Error, Environment: t.Environment,
		Ops: t.Ops, Runs: t.Runs, WallNs: t.WallNs, Verdict: t.Verdict,
		NsPerOp: t.NsPerOp, NsPerOpMin: t.NsPerOpMin, NsPerOpMax: t.NsPerOpMax, HarnessNsPerOp: t.HarnessNsPerOp,
		PeakRSSBytes: t.PeakRSSBytes, MeanRSSBytes: t.MeanRSSBytes, FinalRSSBytes: t.FinalRSSBytes,
		PageTableBytes: t.PageTableBytes, PageFaults: t.PageFaults,
		Failed: t.Failed, Counters: t.Counters, Table: (*Table)(t.Table), Breakdown: (*Breakdown)(t.Breakdown),
		Late: (*Latency)(t.Late), Verified: verdictOf(t.Verified),
	}
	if t.Latency != nil {
		row.Latency = map[string]Latency{}
		for call, latency := range t.Latency {
			row.Latency[call] = Latency(latency)
		}
	}
	return row
}

func verdictOf(v *check.Verdict) *Verdict {
	if v == nil {
		return nil
	}
	verdict := &Verdict{
		OK: v.FaultCount == 0, Calls: v.Calls, Processes: v.Processes, Complete: v.Complete, Positions: "event",
		FaultCount: v.FaultCount, Faults: []Fault{}, Warnings: v.Warnings,
	}
	if v.Text {
		verdict.Positions = "line"
	}
	for _, f := range v.Faults {
		verdict.Faults = append(verdict.Faults, Fault{
			Kind: f.Kind, Message: f.Message, Count: f.Count, PID: f.PID,
			At: Call(f.At), Earlier: (*Call)(f.Earlier), Allocated: (*Call)(f.Allocated), Repeats: f.Repeats,
		})
	}
	return verdict
}
