package procfs

import (
	"debug/elf"
	"encoding/binary"
	"io"
	"os"
)

// An Image is a program or a library as it is loaded. The kernel shows its .bss as one region with any
// anonymous memory that happens to follow, so its end comes from its own headers.
type Image struct {
	Span
	Path    string
	Bias    uint64 // from the file's addresses to the process's
	TLSSize uint64 // for each thread, at most
}

// Images takes a process's memory, and its regions.
func Images(memory io.ReaderAt, regions []Region) (images []Image) {
	for i, head := range regions {
		isInLast := len(images) > 0 && head.Start < images[len(images)-1].End
		if head.Inode == 0 || head.Offset != 0 || head.Shared || !head.Readable || isInLast || !hasCode(regions[i:]) {
			continue
		}
		if image, ok := readImage(io.NewSectionReader(memory, int64(head.Start), int64(head.Size())), head); ok {
			images = append(images, image)
		}
	}
	return images
}

// hasCode tells a loaded file from one that is only mapped. It takes the regions from the file's first.
func hasCode(regions []Region) bool {
	for _, region := range regions {
		if region.SameFile(regions[0]) && region.Executable {
			return true
		} else if !region.SameFile(regions[0]) && region.Accessible {
			break
		}
	}
	return false
}

func readImage(memory *io.SectionReader, head Region) (image Image, ok bool) {
	var header elf.Header64
	if binary.Read(memory, binary.NativeEndian, &header) != nil || string(header.Ident[:4]) != elf.ELFMAG {
		return Image{}, false
	}
	segments := make([]elf.Prog64, header.Phnum)
	memory.Seek(int64(header.Phoff), io.SeekStart)
	binary.Read(memory, binary.NativeEndian, segments)
	image.Path, image.Start = head.Path, head.Start
	mask := uint64(os.Getpagesize() - 1)
	for _, s := range segments {
		switch elf.ProgType(s.Type) {
		case elf.PT_TLS:
			image.TLSSize = s.Memsz + s.Align
		case elf.PT_LOAD:
			if !ok {
				image.Bias, ok = head.Start-s.Vaddr&^mask, true
			}
			image.End = (image.Bias + s.Vaddr + s.Memsz + mask) &^ mask
		}
	}
	return image, ok
}
