package hooks

import (
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/heaptape/heaptape/internal/elffile"
)

// These mirror patching.c.
const (
	page            = 4096
	mostPatches     = 200
	movedBytes      = 48
	trampolineBytes = 64
)

type planHead struct{ Which, Near, TextStart, TextSize, Count uint64 }

type patch struct {
	Address   uint64
	Original  [8]byte
	Signature Signature
	Moved     [movedBytes]byte
}

// A Patchable is an allocator, with the code of its entry points. It serves any process that runs its file.
type Patchable struct {
	*Allocator
	start uint64   // the file's lowest address
	code  [][]byte // of each entry point, with a little of what follows
}

// Load reads what planning needs of an allocator's file.
func Load(a *Allocator, file *elffile.File) (*Patchable, error) {
	if len(a.Entries) > mostPatches {
		return nil, fmt.Errorf("it has over %d entry points", mostPatches)
	}
	p, text := &Patchable{Allocator: a}, file.SegmentAt(a.Entries[0].Address)
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_LOAD {
			p.start = segment.Vaddr &^ (page - 1)
			break
		}
	}
	for _, e := range a.Entries {
		if text == nil || file.SegmentAt(e.Address) != text || text.Flags != elf.PF_R|elf.PF_X || e.Size == 0 {
			return nil, errors.New("its entry points are not all plain functions of one segment")
		}
		code, err := file.Loaded(e.Address, max(e.Size, min(e.Size+16, text.Vaddr+text.Filesz-e.Address)))
		if err != nil {
			return nil, err
		}
		p.code = append(p.code, code)
	}
	return p, nil
}

func encode(parts ...any) (answer []byte) {
	for _, part := range parts {
		answer, _ = binary.Append(answer, binary.LittleEndian, part)
	}
	return answer
}

// Nothing is the answer for a program with no allocator, which the shim need not ask about again.
func Nothing() []byte { return encode(planHead{}) }

// Refusal is the answer for one whose allocator cannot be patched.
func Refusal() []byte { return encode(planHead{Which: 1}) }

// AskForRoom is the first answer. It has the shim map room for trampolines just below the file.
func (p *Patchable) AskForRoom(bias uint64) []byte {
	return encode(planHead{Near: bias + p.start - 16*page})
}

// Plan is the second. It covers every entry point, or fails. The shim reports which, if it succeeds.
func (p *Patchable) Plan(which, bias, trampolines uint64) ([]byte, error) {
	patches := make([]patch, len(p.Entries))
	for i, e := range p.Entries {
		moved, err := moveStart(p.code[i], bias+e.Address, e.Size, trampolines+uint64(i)*trampolineBytes)
		if err == nil && (len(moved) > movedBytes || i > 0 && e.Address < p.Entries[i-1].Address+jumpBytes) {
			err = errors.New("there is no room for a jump")
		}
		if err != nil {
			return nil, fmt.Errorf("%s cannot be patched, as %w", e.Names[0], err)
		}
		patches[i] = patch{Address: bias + e.Address, Signature: e.Signature}
		copy(patches[i].Original[:], p.code[i])
		copy(patches[i].Moved[:], moved)
	}
	start, end := patches[0].Address&^(page-1), (patches[len(patches)-1].Address+jumpBytes+page-1)&^(page-1)
	return encode(planHead{Which: which, TextStart: start, TextSize: end - start, Count: uint64(len(patches))}, patches), nil
}

// CalledDirectly returns an entry point that code outside the allocator calls or jumps to with no
// pointer between, or "". Such a call can be caught only by a patch.
func (a *Allocator) CalledDirectly(file *elffile.File) string {
	isInside := func(address uint64) bool {
		return slices.ContainsFunc(a.own, func(s elf.Symbol) bool { return address-s.Value < s.Size })
	}
	names := map[uint64]string{}
	for _, e := range a.Entries {
		names[e.Address] = e.Names[0]
	}
	text := file.SegmentAt(a.Entries[0].Address)
	if text == nil {
		return a.Entries[0].Names[0]
	}
	code, _ := file.Loaded(text.Vaddr, text.Filesz)
	low, high := a.Entries[0].Address, a.Entries[len(a.Entries)-1].Address
	for i := 0; i+jumpBytes <= len(code); i++ {
		if code[i] != 0xe8 && code[i] != 0xe9 {
			continue
		}
		at := text.Vaddr + uint64(i)
		if to := at + jumpBytes + uint64(int32(binary.LittleEndian.Uint32(code[i+1:]))); to >= low && to <= high && names[to] != "" && !isInside(at) {
			return names[to]
		}
	}
	return ""
}
