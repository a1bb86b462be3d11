package report

// These are the parts of a Report that come from the smalloc model. Package core describes the
// allocator: its classes, its slabs and its grower rule.

// Rules are the smalloc rules that were modelled.
type Rules struct {
	Layout         string   `json:"layout"`          // the smalloc release, such as "7.5"
	PageBytes      uint64   `json:"page_bytes"`      // for the estimate of resident memory
	ThresholdBytes uint64   `json:"threshold_bytes"` // a block that grows past this is promoted
	TargetsBytes   []uint64 `json:"targets_bytes"`   // the slots that it is promoted to; empty with the rule off
}

// Growers describes how smalloc serves the reallocs.
type Growers struct {
	InPlace               uint64      `json:"in_place"`                 // reallocs that kept their slot
	Moved                 uint64      `json:"moved"`                    // and those that needed another
	Promotions            uint64      `json:"promotions"`               // moves to a larger class than was needed
	Hits                  uint64      `json:"hits"`                     // reallocs in place that would have moved with the rule off
	UnpaidPromotions      uint64      `json:"unpaid_promotions"`        // promotions that led to no hit
	BytesCopied           uint64      `json:"bytes_copied"`             // by the moves
	BytesCopiedRuleOff    uint64      `json:"bytes_copied_rule_off"`    // what that would be with no promotions
	BytesCopiedWholeSlots uint64      `json:"bytes_copied_whole_slots"` // and if a move copied its whole slot, as smalloc's C interface does
	FinalSizes            []FinalSize `json:"final_sizes"`              // from the smallest
	Chains                []Chain     `json:"chains"`                   // the commonest
	Sites                 []Site      `json:"sites"`                    // by bytes copied
}

// A FinalSize counts the blocks that grew, by the class that they ended in.
type FinalSize struct {
	UpToBytes uint64 `json:"up_to_bytes"` // their last size was at most this, and above half of it
	Blocks    uint64 `json:"blocks"`      // how many
}

// A Chain is a path through the size classes that blocks took as they grew.
type Chain struct {
	Sizes    []uint64 `json:"sizes_bytes"` // of the classes, from the first
	Blocks   uint64   `json:"blocks"`      // that took it
	Function string   `json:"function"`    // the site that most often took the last step
}

// A Class describes the pressure on one size class.
type Class struct {
	Class            int      `json:"class"`              // the log2 of SlotBytes
	SlotBytes        uint64   `json:"slot_bytes"`         // the size of each slot
	Allocs           uint64   `json:"allocs"`             // times that a slot was taken, by moves too
	PeakSlots        uint64   `json:"peak_slots"`         // the most in use at once
	FinalSlots       uint64   `json:"final_slots"`        // in use at the end
	Capacity         uint64   `json:"capacity"`           // slots in all its slabs
	WasteBytes       uint64   `json:"waste_bytes"`        // added by rounding up to it, over the run
	PeakWasteBytes   uint64   `json:"peak_waste_bytes"`   // the same, in the blocks live at the heap's peak
	ResidentBytes    uint64   `json:"resident_bytes"`     // its part of Summary.ResidentBytes
	FullestSlab      int      `json:"fullest_slab"`       // an index into SlabPeakSlots
	SlabPeakSlots    []uint64 `json:"slab_peak_slots"`    // the most in use at once in each slab
	SlabCapacity     uint64   `json:"slab_capacity"`      // slots in one slab
	CrossThreadFrees uint64   `json:"cross_thread_frees"` // slots given back by another thread than took them
}

// Exhaustion describes how near smalloc came to running out of slots. For each kind of incident,
// it has either the first or, if some slot was used, the headroom.
type Exhaustion struct {
	SlabOverflows      uint64    `json:"slab_overflows"`                 // requests that had to go to another slab
	ClassOverflows     uint64    `json:"class_overflows"`                // requests that had to go to a larger class
	Failed             uint64    `json:"failed"`                         // blocks that were refused
	FirstSlabOverflow  *Incident `json:"first_slab_overflow,omitempty"`  // nil if there was none
	FirstClassOverflow *Incident `json:"first_class_overflow,omitempty"` // likewise
	FirstFailure       *Incident `json:"first_failure,omitempty"`        // likewise
	SlabHeadroom       *Headroom `json:"slab_headroom,omitempty"`        // before a slab would overflow
	ClassHeadroom      *Headroom `json:"class_headroom,omitempty"`       // before a class would
	FailureHeadroom    *Headroom `json:"failure_headroom,omitempty"`     // before a request would be refused
}

// An Incident is a request that did not get the slot it should have.
type Incident struct {
	Time       int64   `json:"time_us"`     // of the call
	Position   uint64  `json:"position"`    // the event's number or line
	Thread     uint32  `json:"thread"`      // the caller's ID
	ThreadName string  `json:"thread_name"` // and its name
	SizeBytes  uint64  `json:"size_bytes"`  // that it asked for
	Class      int     `json:"class"`       // the one it should have had
	Stack      []Frame `json:"stack"`       // from the call site outwards
}

// Headroom says how much more load there is room for.
type Headroom struct {
	Times uint64 `json:"times"` // that this load fits
	Class int    `json:"class"` // the first to run out
}
