package symbols

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/debuginfo"
	"github.com/heaptape/heaptape/internal/elffile"
)

// A splitFinder finds the .dwo and .dwp files that hold the functions of one module's units.
type splitFinder struct {
	table    *Table
	module   trace.Module
	owners   []string                 // the binary and its debug file, by each path that they may have
	packages map[string]*elffile.File // those that are open, since each serves many units
	problems []string                 // one for each unit that was not found
}

func (t *Table) newSplitFinder(module trace.Module, source *elffile.File) *splitFinder {
	owners := append([]string{source.Name()}, t.binaryPaths(module)...)
	return &splitFinder{table: t, module: module, owners: owners, packages: map[string]*elffile.File{}}
}

// find returns a skeleton's unit, or nil, and a function to call when that has been read.
func (s *splitFinder) find(skeleton *debuginfo.Skeleton) (unit *debuginfo.Unit, release func()) {
	var problem string
	try := func(paths []string) {
		for i := 0; unit == nil && i < len(paths); i++ {
			var err error
			unit, release, err = s.open(paths[i], skeleton)
			if err != nil && !os.IsNotExist(err) {
				problem = cmp.Or(problem, fmt.Sprintf("%s was not used: %v", paths[i], err))
			}
		}
	}
	try(s.paths(skeleton))
	if unit == nil {
		try(s.table.debugIndex().holding(skeleton.ID))
	}
	if unit == nil {
		s.problems = append(s.problems, cmp.Or(problem, builtAt(skeleton)+" is missing"))
		return nil, func() {}
	}
	return unit, release
}

func builtAt(skeleton *debuginfo.Skeleton) string {
	if filepath.IsAbs(skeleton.Path) {
		return skeleton.Path
	}
	return filepath.Join(skeleton.Directory, skeleton.Path)
}

// paths lists the packages that may hold a unit, and then the places where its own file may be.
func (s *splitFinder) paths(skeleton *debuginfo.Skeleton) (paths []string) {
	for _, owner := range s.owners {
		paths = append(paths, owner+".dwp")
		if real, err := filepath.EvalSymlinks(owner); err == nil && real != owner {
			paths = append(paths, real+".dwp")
		}
		if stem, isDebugFile := strings.CutSuffix(owner, ".debug"); isDebugFile {
			paths = append(paths, stem+".dwp")
		}
	}
	for _, root := range s.table.debugRoots() {
		paths = append(paths, filepath.Join(root, s.module.Path+".dwp"), filepath.Join(root, filepath.Base(s.module.Path)+".dwp"))
	}
	paths = append(paths, filepath.Join(s.table.options.Sysroot, builtAt(skeleton)), builtAt(skeleton))
	for _, owner := range s.owners {
		directory := filepath.Dir(owner)
		paths = append(paths, filepath.Join(directory, skeleton.Path), filepath.Join(directory, filepath.Base(skeleton.Path)))
	}
	return paths
}

func (s *splitFinder) open(path string, skeleton *debuginfo.Skeleton) (unit *debuginfo.Unit, release func(), err error) {
	file := s.packages[path]
	if file == nil {
		file, err = elffile.Open(path)
		if err != nil {
			return nil, nil, err
		}
	}
	release = file.Close
	if debuginfo.IsPackage(file) {
		s.packages[path], release = file, func() {}
	}
	unit, err = skeleton.RestIn(file)
	if err != nil {
		release()
		return nil, nil, err
	}
	return unit, release, nil
}

func (s *splitFinder) warn() {
	if len(s.problems) == 0 {
		return
	}
	first := s.problems[0]
	if len(s.problems) > 1 {
		first += fmt.Sprintf("; %d units in all", len(s.problems))
	}
	s.table.warn("the split debug information of %s is incomplete (%s), so inlined functions and their lines count as their callers'; "+
		"give this build's .dwo or .dwp files with --debug-dir", s.module.Path, first)
}

func (s *splitFinder) close() {
	for _, file := range s.packages {
		file.Close()
	}
}
