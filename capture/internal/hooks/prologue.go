package hooks

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/arch/x86/x86asm"
)

// jumpBytes is the length of the jump that takes the place of a function's first instructions.
const jumpBytes = 5

var endBranch = []byte{0xf3, 0x0f, 0x1e, 0xfa} // endbr64

func decode(code []byte) (x86asm.Inst, error) {
	if bytes.HasPrefix(code, endBranch) {
		return x86asm.Inst{Op: x86asm.NOP, Len: len(endBranch)}, nil
	}
	instruction, err := x86asm.Decode(code, 64)
	if err == nil && (instruction.Op == 0 || code[0] == 0xc4 || code[0] == 0xc5) { // it is unsure of AVX's lengths
		err = x86asm.ErrUnrecognized
	}
	return instruction, err
}

// target returns where a relative jump or call leads, given where it ends.
func target(instruction x86asm.Inst, next uint64) (address uint64, ok bool) {
	distance, ok := instruction.Args[0].(x86asm.Rel)
	return next + uint64(distance), ok
}

// A mover writes code that is to run at another address.
type mover struct {
	at   uint64
	code []byte
	err  error
}

func (m *mover) distanceTo(address, from uint64) uint32 {
	distance := int64(address - from)
	if distance != int64(int32(distance)) {
		m.err = errors.New("there is no free address near enough to it")
	}
	return uint32(distance)
}

func (m *mover) jump(opcode []byte, to uint64) {
	m.code = append(m.code, opcode...)
	m.code = binary.LittleEndian.AppendUint32(m.code, m.distanceTo(to, m.at+uint64(len(m.code))+4))
}

// move adds one instruction, which ended at next. It says whether the code can run on past it.
func (m *mover) move(instruction x86asm.Inst, raw []byte, next uint64) (runsOn bool) {
	to, isRelative := target(instruction, next)
	switch opcode := raw[max(instruction.PCRelOff-1, 0)]; {
	case isRelative && instruction.Op == x86asm.JMP:
		m.jump([]byte{0xe9}, to)
		return false
	case isRelative && instruction.Op == x86asm.CALL: // it must return to the function itself, which has unwind data
		m.code = binary.LittleEndian.AppendUint32(append(m.code, 0x68), uint32(next))                       // push the low half
		m.code = binary.LittleEndian.AppendUint32(append(m.code, 0xc7, 0x44, 0x24, 0x04), uint32(next>>32)) // and store the high
		m.jump([]byte{0xe9}, to)
		return false
	case isRelative && (opcode&0xf0 == 0x70 || opcode&0xf0 == 0x80): // conditional, short or long
		m.jump([]byte{0x0f, 0x80 | opcode&0x0f}, to)
	case isRelative || instruction.Op == x86asm.CALL:
		m.err = fmt.Errorf("it starts with %v, which cannot be moved", instruction.Op)
	default:
		m.code = append(m.code, raw...)
		if instruction.PCRel == 4 { // an operand is relative to the instruction's end
			field := m.code[len(m.code)-len(raw)+instruction.PCRelOff:]
			operand := next + uint64(int32(binary.LittleEndian.Uint32(field)))
			binary.LittleEndian.PutUint32(field, m.distanceTo(operand, m.at+uint64(len(m.code))))
		}
	}
	return instruction.Op != x86asm.RET && instruction.Op != x86asm.JMP
}

// moveStart returns code for another address that does what a function's first instructions do, and
// goes on to the rest. The code is the function's, of the given size, and some of what follows it.
func moveStart(code []byte, address, size, to uint64) ([]byte, error) {
	m := &mover{at: to}
	m.distanceTo(address, to)
	moved, runsOn := uint64(0), true
	for moved < jumpBytes && m.err == nil {
		instruction, err := decode(code[moved:])
		if err != nil {
			return nil, fmt.Errorf("its first instructions, % x, are unknown", code[:min(len(code), 8)])
		}
		raw := code[moved:][:instruction.Len]
		if moved >= size && (runsOn || instruction.Op != x86asm.NOP && raw[0] != 0xcc) {
			return nil, errors.New("it is too short to hold a jump")
		}
		moved += uint64(len(raw))
		if runsOn {
			runsOn = m.move(instruction, raw, address+moved)
		}
	}
	if runsOn {
		m.jump([]byte{0xe9}, address+moved)
	}
	if jumpsInto(code[:size], min(moved, size)) {
		return nil, errors.New("it jumps back into its first instructions")
	}
	return m.code, m.err
}

// jumpsInto says whether a function jumps to any of its first bytes but the very first. From an
// instruction that cannot be decoded, it suspects every byte of starting one.
func jumpsInto(code []byte, first uint64) bool {
	lost := false
	for at := 0; at < len(code); at++ {
		instruction, err := decode(code[at:])
		if err != nil {
			lost = true
			continue
		}
		if to, ok := target(instruction, uint64(at+instruction.Len)); ok && to > 0 && to < first {
			return true
		}
		if !lost {
			at += instruction.Len - 1
		}
	}
	return false
}
