package cbuild

import (
	"debug/elf"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// loadsHere says whether a built part exists and this host's glibc has the versions that it needs.
// The loader treats a missing version as fatal, so preloading such a file would stop the program.
func loadsHere(path string) bool {
	part, err := elffile.Open(path)
	if err != nil {
		return false
	}
	defer part.Close()
	offered := glibcVersions()
	needs, _ := part.DynamicVersionNeeds()
	for _, library := range needs {
		for _, need := range library.Needs {
			if library.Name == "libc.so.6" && offered != nil &&
				!slices.ContainsFunc(offered, func(v elf.DynamicVersion) bool { return v.Name == need.Dep }) {
				return false
			}
		}
	}
	return true
}

func glibcVersions() []elf.DynamicVersion {
	for _, directory := range LibraryDirectories() {
		if libc, err := elffile.Open(filepath.Join(directory, "libc.so.6")); err == nil {
			defer libc.Close()
			versions, _ := libc.DynamicVersions()
			return versions
		}
	}
	return nil
}

// LibraryDirectories returns where distributions keep this architecture's libraries.
func LibraryDirectories() []string {
	triplet := map[string]string{"amd64": "x86_64-linux-gnu", "arm64": "aarch64-linux-gnu"}[runtime.GOARCH]
	return []string{"/usr/lib/" + triplet, "/lib/" + triplet, "/usr/lib64", "/lib64", "/usr/lib", "/usr/local/lib"}
}
