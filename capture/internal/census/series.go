package census

import "github.com/heaptape/heaptape/capture/trace"

// A Series chooses which of a process's censuses go into the trace: the highest, the last, and some
// that grow sparser with age, so that a week's recording has only a few hundred.
type Series struct {
	latest, highest entry
	began, nextDue  int64
	highestKept     uint64

	mostHeap, mostOutside, mostAnonymous uint64
	outsideLeads                         bool // at the most anonymous memory, it was not the heap that had grown
}

type entry struct {
	trace.Census
	heap, outside uint64 // anonymous bytes: those that may be the allocator's, and those that are not
	total         uint64
	kept          bool
}

// Add takes the next census, and puts it into the catalog if one is due.
func (s *Series) Add(catalog *trace.Catalog, process trace.ProcessID, time int64, sight *Sight, own Mappings) {
	census, heap := sight.Census(own)
	census.Process, census.Time = process, time
	e := entry{Census: census, heap: heap + census.OtherBytes, outside: sight.DataBytes + sight.Stacks}
	for i := 1; i < len(census.Mappings); i += 2 {
		e.outside += census.Mappings[i]
	}
	e.total = e.heap + e.outside + sight.FileBytes
	if s.latest.total == 0 {
		s.began = time
	}
	if e.heap+e.outside > s.mostAnonymous {
		s.mostAnonymous, s.outsideLeads = e.heap+e.outside, less(e.outside, s.latest.outside) > less(e.heap, s.latest.heap)
	}
	s.mostHeap, s.mostOutside = max(s.mostHeap, e.heap), max(s.mostOutside, e.outside)
	s.take(catalog, e)
}

// Repeat says that the process has about the same pages as at the latest census. Its blocks may differ.
func (s *Series) Repeat(catalog *trace.Catalog, time int64) {
	e := s.latest
	e.Time, e.kept = time, false
	s.take(catalog, e)
}

func (s *Series) take(catalog *trace.Catalog, e entry) {
	const shortestWait, spansForOneWait = 20_000, 4096
	// A fast rise is kept at once, as the recorder may be killed with the program.
	if e.Time >= s.nextDue || e.total > s.highestKept+s.highestKept/4 {
		s.keep(catalog, &e)
		s.nextDue = e.Time + max(shortestWait, (e.Time-s.began)/24)*int64(1+len(e.Pages)/2/spansForOneWait)
	}
	s.latest = e
	if e.total > s.highest.total {
		s.highest = e
	}
}

func (s *Series) keep(catalog *trace.Catalog, e *entry) {
	if !e.kept && e.total > 0 {
		e.kept, s.highestKept = true, max(s.highestKept, e.total)
		catalog.Censuses = append(catalog.Censuses, e.Census)
	}
}

// Close puts the highest and the last into the catalog.
func (s *Series) Close(catalog *trace.Catalog) {
	if s.highest.Time != s.latest.Time {
		s.keep(catalog, &s.highest)
	}
	s.keep(catalog, &s.latest)
}

// PeakHeap estimates the most that the allocator had resident, given the kernel's high-water mark of
// anonymous memory. What the censuses missed of that goes to whichever was growing.
func (s *Series) PeakHeap(peakAnonymous uint64) uint64 {
	if s.outsideLeads || s.latest.total == 0 {
		return s.mostHeap
	}
	return max(s.mostHeap, less(peakAnonymous, s.mostOutside))
}
