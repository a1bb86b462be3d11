package trace

import (
	"encoding/binary"
	"fmt"
	"reflect"
)

// catalogChanges finds what a writer of either form has yet to send.
type catalogChanges struct {
	sent  [tableCount]int // the length of each table at the last visit
	edits editFinder
}

// An editFinder knows which processes or threads have been changed in place.
type editFinder interface {
	// edited returns, in order, the IDs of a mutable table's entries that have changed since the last
	// call. It may include entries that are new since then.
	edited(t tableID, c *Catalog) []int
}

// each visits the entries that are new or have changed since the last call, until visit fails.
func (d *catalogChanges) each(c *Catalog, visit func(t tableID, id int, entry reflect.Value) error) error {
	for t := range tableCount {
		entries, sent := t.entries(c), d.sent[t]
		if entries.Len() < sent {
			return fmt.Errorf("the catalog had %d %s entries and now has %d; its tables may only grow",
				sent, tables[t].keyword, entries.Len())
		}
		if tables[t].mutable {
			for _, id := range d.edits.edited(t, c) {
				if id > sent {
					break
				}
				if err := visit(t, id, entries.Index(id-1)); err != nil {
					return err
				}
			}
		}
		for i := sent; i < entries.Len(); i++ {
			if err := visit(t, i+1, entries.Index(i)); err != nil {
				return err
			}
		}
		d.sent[t] = entries.Len()
	}
	return nil
}

// fingerprints is the editFinder for a catalog whose owner changes entries without saying so. Every
// entry must then be looked at, so it keeps of each only what is quick to compare: 8 bytes for a
// thread and 16 for a process.
type fingerprints struct {
	threads   []uint64
	processes []processFingerprint
}

// A processFingerprint knows a command by its slice, since hashing it would take as long as it is.
type processFingerprint struct {
	numbers uint64  // a hash of the other fields, and of the command's length
	command *string // the first word, or nil; holding it keeps the address from being used again
}

func (f *fingerprints) edited(t tableID, c *Catalog) []int {
	if t == threadTable {
		return f.editedThreads(c.Threads)
	}
	return f.editedProcesses(c.Processes)
}

func (f *fingerprints) editedThreads(threads []Thread) (ids []int) {
	known := len(f.threads)
	f.threads = append(f.threads, make([]uint64, len(threads)-known)...)
	for i := range threads {
		thread := &threads[i]
		now := hashName(thread.Name) ^ uint64(thread.Process)<<32 ^ uint64(thread.TID)
		if now == f.threads[i] {
			continue
		}
		f.threads[i] = now
		if i < known {
			ids = append(ids, i+1)
		}
	}
	return ids
}

func (f *fingerprints) editedProcesses(processes []Process) (ids []int) {
	known := len(f.processes)
	f.processes = append(f.processes, make([]processFingerprint, len(processes)-known)...)
	for i := range processes {
		p := &processes[i]
		hash := mix(uint64(p.PID)<<32 | uint64(p.Parent))
		hash = mix(hash ^ uint64(p.Start))
		hash = mix(hash ^ uint64(p.End))
		now := processFingerprint{numbers: hash ^ uint64(p.Status)<<32 ^ uint64(p.Ending)<<24 ^ uint64(len(p.Command))}
		if len(p.Command) > 0 {
			now.command = &p.Command[0]
		}
		if now == f.processes[i] {
			continue
		}
		f.processes[i] = now
		if i < known {
			ids = append(ids, i+1)
		}
	}
	return ids
}

// hashName hashes a string. A thread's name has under 16 bytes, for which this is quicker than hash/maphash.
func hashName(name string) uint64 {
	rest, hash := []byte(name), mix(uint64(len(name)))
	for ; len(rest) > 8; rest = rest[8:] {
		hash = mix(hash ^ binary.LittleEndian.Uint64(rest))
	}
	var last uint64
	switch n := len(rest); { // the pieces may overlap, and together cover what is left
	case n >= 4:
		last = uint64(binary.LittleEndian.Uint32(rest))<<32 | uint64(binary.LittleEndian.Uint32(rest[n-4:]))
	case n > 0:
		last = uint64(rest[0])<<16 | uint64(rest[n/2])<<8 | uint64(rest[n-1])
	}
	return mix(hash ^ last)
}

// mix spreads each bit of a word over all of them. No two words give the same result.
func mix(n uint64) uint64 {
	n = (n ^ n>>32) * 0x9e3779b97f4a7c15
	return n ^ n>>29
}
