package symbols

import (
	"io/fs"
	"path/filepath"

	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/elffile"
)

// A debugIndex knows the files under the directories that the user named, whatever they are called.
type debugIndex struct {
	byID       map[string][]string
	splitFiles []string            // .dwo and .dwp
	bySplitID  map[uint64][]string // nil until it is needed
}

func (t *Table) debugIndex() *debugIndex {
	const mostFiles = 20_000
	if t.index != nil {
		return t.index
	}
	t.index = &debugIndex{byID: map[string][]string{}}
	for _, directory := range t.options.DebugDirs {
		seen := 0
		filepath.WalkDir(directory+"/", func(path string, _ fs.DirEntry, _ error) error {
			t.index.add(path)
			seen++
			if seen > mostFiles {
				return fs.SkipAll
			}
			return nil
		})
	}
	return t.index
}

func (x *debugIndex) add(path string) {
	file, err := elffile.Open(path)
	if err != nil {
		return
	}
	defer file.Close()
	if id := file.ID(); id != "" {
		x.byID[id] = append(x.byID[id], path)
	}
	if debuginfo.HasSplitUnits(file) {
		x.splitFiles = append(x.splitFiles, path)
	}
}

// holding returns the files that have a split unit.
func (x *debugIndex) holding(unitID uint64) []string {
	if x.bySplitID != nil {
		return x.bySplitID[unitID]
	}
	x.bySplitID = map[uint64][]string{}
	for _, path := range x.splitFiles {
		if file, err := elffile.Open(path); err == nil {
			for _, id := range debuginfo.SplitIDs(file) {
				x.bySplitID[id] = append(x.bySplitID[id], path)
			}
			file.Close()
		}
	}
	return x.bySplitID[unitID]
}
