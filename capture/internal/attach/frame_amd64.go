package attach

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"unsafe"

	"github.com/heaptape/heaptape/internal/procfs"
	"golang.org/x/sys/unix"
)

// A frame is the kernel's struct rt_sigframe, as far as rt_sigreturn reads it.
type frame struct {
	Return      uint64
	Flags, Link uint64
	SignalStack struct{ Start, Flags, Size uint64 }

	R8, R9, R10, R11, R12, R13, R14, R15                uint64
	Rdi, Rsi, Rbp, Rbx, Rdx, Rax, Rcx, Rsp, Rip, Eflags uint64
	Cs, Gs, Fs, Ss                                      uint16
	_                                                   [4]uint64
	Vectors                                             uint64
	_                                                   [8]uint64

	Mask uint64
	_    [128]byte
}

// prepare checks that the thread can be borrowed where it is, and writes the frame below its red zone.
func (t *thread) prepare() error {
	const redZone, nameBytes, shimsStack = 128, 64, 4 << 10
	if err := cmp.Or(t.checkDescriptor(), t.checkSequence()); err != nil {
		return err
	}
	vectors, err := t.vectors()
	if err != nil {
		return err
	}
	t.name = t.saved.Rsp - redZone - nameBytes
	vectorsAt := (t.name - uint64(len(vectors))) &^ 63
	t.stack = (vectorsAt-uint64(binary.Size(frame{})))&^15 - 8
	if !t.isOnOwnStack(t.stack - shimsStack) {
		return errNotNow{errors.New("no thread had room on a stack of its own, as when all run coroutines")}
	}
	return cmp.Or(t.write(vectorsAt, vectors), t.write(t.stack, t.frame(vectorsAt)))
}

func (t *thread) frame(vectors uint64) frame {
	// The kernel ignores a signal stack that makes no sense, which leaves the thread's as it is.
	const hasVectorsAndSegment, nonsense = 7, 3
	r := t.saved
	f := frame{
		Return: t.glibc.signalReturn, Flags: hasVectorsAndSegment, Vectors: vectors, Mask: t.mask,
		R8: r.R8, R9: r.R9, R10: r.R10, R11: r.R11, R12: r.R12, R13: r.R13, R14: r.R14, R15: r.R15,
		Rdi: r.Rdi, Rsi: r.Rsi, Rbp: r.Rbp, Rbx: r.Rbx, Rdx: r.Rdx, Rax: r.Rax, Rcx: r.Rcx, Rsp: r.Rsp, Rip: r.Rip, Eflags: r.Eflags,
		Cs: uint16(r.Cs), Ss: uint16(r.Ss),
	}
	f.SignalStack.Flags = nonsense
	if r.Orig_rax != noSystemCall && slices.Contains([]uint64{restartSys, restartAlways, restartUnlessHandled, restartBlock}, -r.Rax) {
		const systemCallBytes = 2
		f.Rip, f.Rax = r.Rip-systemCallBytes, r.Orig_rax
	}
	return f
}

// vectors returns the floating-point and vector registers, as a signal frame holds them.
func (t *thread) vectors() ([]byte, error) {
	const (
		softwareBytes, header = 464, 512
		startMark, endMark    = 0x46505853, 0x46505845
		tiles, withoutTiles   = 3 << 17, 2696
	)
	state := make([]byte, 1<<16)
	vector := unix.Iovec{Base: &state[0], Len: uint64(len(state))}
	if err := ptrace(unix.PTRACE_GETREGSET, t.tid, unix.NT_X86_XSTATE, unsafe.Pointer(&vector)); err != nil {
		return nil, errors.New("its vector registers cannot be read; start it with `heaptape record --paused`")
	}
	order, size := binary.NativeEndian, uint32(vector.Len)
	features := order.Uint64(state[softwareBytes:])
	// ptrace counts AMX's tiles for every thread, but a frame may only for one that has asked for them.
	if order.Uint64(state[header:])&tiles == 0 && features&tiles != 0 {
		size, features = withoutTiles, features&^tiles
	}
	clear(state[softwareBytes:header])
	order.PutUint32(state[softwareBytes:], startMark)
	order.PutUint32(state[softwareBytes+4:], size+4)
	order.PutUint64(state[softwareBytes+8:], features)
	order.PutUint32(state[softwareBytes+16:], size)
	return order.AppendUint32(state[:size], endMark), nil
}

// isOnOwnStack says whether the thread's own stack, and no coroutine's, holds all from an address up to where it is.
func (t *thread) isOnOwnStack(lowest uint64) bool {
	holds := func(r procfs.Region) bool {
		// Only the first thread's descriptor is not at the top of its stack, unless another thread forked it.
		hasDescriptor := t.saved.Rsp < t.saved.Fs_base && t.saved.Fs_base < r.End && (t.tid != t.PID || r.End-t.saved.Fs_base < page)
		return r.Start <= lowest && t.saved.Rsp < r.End && (r.Path == "[stack]" || hasDescriptor)
	}
	return slices.ContainsFunc(t.regions, holds)
}

// checkDescriptor makes sure of what the shim takes for granted of glibc's descriptor of a thread.
func (t *thread) checkDescriptor() error {
	var tid uint32
	var spare [spareBytes]byte
	base := t.saved.Fs_base
	if t.read(base+tidInDescriptor, &tid) != nil || t.read(base+spareInDescriptor, &spare) != nil || tid != procfs.InnerID(t.tid) ||
		descriptorOf(t.tid) != base || !t.hadShim && t.image.base == 0 && spare != [spareBytes]byte{} {
		return errNotNow{errors.New("no thread was laid out as glibc's are")}
	}
	return nil
}

// checkSequence refuses a thread in a restartable sequence. The kernel must see it stopped there, to abort that.
func (t *thread) checkSequence() error {
	const getConfiguration, sequenceInArea = 0x420f, 8
	var configuration struct{ Area, _, _ uint64 }
	var address uint64
	var sequence struct{ _, Start, Length uint64 }
	if ptrace(getConfiguration, t.tid, unsafe.Sizeof(configuration), unsafe.Pointer(&configuration)) == nil && configuration.Area != 0 &&
		t.read(configuration.Area+sequenceInArea, &address) == nil && address != 0 &&
		t.read(address, &sequence) == nil && t.saved.Rip-sequence.Start < sequence.Length {
		return errNotNow{errors.New("each thread was in a restartable sequence")}
	}
	return nil
}
