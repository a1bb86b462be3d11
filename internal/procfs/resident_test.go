package procfs

import (
	"os"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestBothWaysFindThePagesThatWereWritten(t *testing.T) {
	page := os.Getpagesize()
	memory, err := unix.Mmap(-1, 0, 3*stretch*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Munmap(memory)
	unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	start := uint64(uintptr(unsafe.Pointer(&memory[0])))
	var want []Span
	write := func(first, end int) {
		clear(memory[first*page : end*page])
		want = append(want, Span{start + uint64(first*page), start + uint64(end*page)})
	}
	for i := range 2 * scanResults {
		write(2*i, 2*i+1)
	}
	write(stretch-5, 2*stretch+5)
	write(3*stretch-1, 3*stretch)
	for _, cannotScan := range []bool{false, true} {
		pages, err := OpenPageMap(uint32(Self()))
		if err != nil {
			t.Fatal(err)
		}
		defer pages.Close()
		pages.cannotScan = cannotScan
		if got, err := pages.Anonymous(Span{start, start + uint64(len(memory))}, nil); !slices.Equal(got, want) {
			t.Errorf("cannotScan %v: got %d spans and %v, want %d", cannotScan, len(got), err, len(want))
		}
	}
}

func TestARegionThatGrewWhileBeingReadCountsOnce(t *testing.T) {
	regions := parseRegions(`1000-2000 r--p 00000000 08:01 7    /bin/a b (deleted)
2000-3000 rw-p 00000000 00:00 0    [heap]
2000-5000 rw-p 00000000 00:00 0    [heap]
`)
	if len(regions) != 2 || regions[0].Path != "/bin/a b" || regions[1].Span != (Span{0x2000, 0x5000}) {
		t.Errorf("got %+v", regions)
	}
}
