package symbols

import (
	"debug/elf"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// mtraceShift returns what to add to a module's addresses in an mtrace log. A recent glibc counts them
// from the file's first page, which unless the file is position-independent is not at zero. An older
// one gives them whole. The log does not say which, so the reading that lands on more calls is taken.
func mtraceShift(file *elffile.File, addresses []uint64) uint64 {
	first := slices.IndexFunc(file.Progs, func(segment *elf.Prog) bool { return segment.Type == elf.PT_LOAD })
	if first < 0 {
		return 0
	}
	base := file.Progs[first].Vaddr - file.Progs[first].Off
	lead := 0
	for _, address := range addresses {
		lead += likenessToCall(file, address+base) - likenessToCall(file, address)
	}
	if lead < 0 {
		return 0
	}
	return base
}

// likenessToCall is 2 for the last byte of a usual call to a library, 1 for other code, and otherwise 0.
func likenessToCall(file *elffile.File, address uint64) int {
	segment := file.SegmentAt(address)
	code, err := file.Loaded(address-5, 6)
	switch {
	case err != nil || segment == nil || segment.Flags&elf.PF_X == 0:
		return 0
	case file.Machine == elf.EM_X86_64 && (code[1] == 0xe8 || code[0] == 0xff && code[1] == 0x15),
		file.Machine == elf.EM_AARCH64 && code[5]&0xfc == 0x94:
		return 2
	}
	return 1
}
