package debuginfo

import (
	"math"
	"path/filepath"
	"slices"
)

// A position is a place in the source.
type position struct {
	file    uint64 // in the line table
	line    int
	isKnown bool
}

// A lineTable is a unit's files, and a program whose steps make rows of address, file and line.
type lineTable struct {
	unit *Unit
	encoding
	directories []value
	files       []sourceFile

	program                         cursor
	instructionSize                 uint64
	lineBase, lineRange, opcodeBase int
	operandCounts                   []byte // of each standard opcode, from 1
}

type sourceFile struct {
	name      value
	directory uint64
	path      string // empty until it is asked for
}

// readLineTable reads the header. A unit with no table gets an empty one.
func (u *Unit) readLineTable() *lineTable {
	t := &lineTable{unit: u, encoding: u.encoding}
	if u.head[lineProgram].form == 0 {
		return t
	}
	c := u.data.cursor(u.data.lines, u.head[lineProgram].number)
	t.offsetSize, t.version = c.enterLength(), int(c.fixed(2))
	if t.version >= 5 {
		c.skip(2) // the sizes of an address and of a segment's selector
	}
	headerLength := c.fixed(t.offsetSize)
	t.program = c
	t.program.skip(headerLength)
	t.instructionSize = uint64(c.byte())
	if t.version >= 4 {
		c.skip(1) // operations in an instruction: one, but on VLIW machines
	}
	c.skip(1) // whether a row starts as a statement
	t.lineBase, t.lineRange, t.opcodeBase = int(int8(c.byte())), int(c.byte()), int(c.byte())
	t.operandCounts = c.data[c.at:][:t.opcodeBase-1]
	c.skip(uint64(len(t.operandCounts)))
	if t.version < 5 {
		t.readOldNames(&c)
		return t
	}
	for _, directory := range t.readNames(&c) {
		t.directories = append(t.directories, directory.name)
	}
	t.files = t.readNames(&c)
	return t
}

// readOldNames reads the lists that DWARF had before version 5. Both count from 1.
func (t *lineTable) readOldNames(c *cursor) {
	t.directories, t.files = make([]value, 1), make([]sourceFile, 1)
	for c.data[c.at] != 0 {
		t.directories = append(t.directories, t.read(c, formString))
	}
	for c.skip(1); c.data[c.at] != 0; {
		t.files = append(t.files, sourceFile{name: t.read(c, formString), directory: c.unsigned()})
		c.unsigned() // its time
		c.unsigned() // its size
	}
}

// readNames reads a list of directories or of files, which starts by saying what each has.
func (t *lineTable) readNames(c *cursor) []sourceFile {
	const path, directoryIndex = 1, 2
	columns := make([][2]uint64, c.byte())
	for i := range columns {
		columns[i] = [2]uint64{c.unsigned(), c.unsigned()}
	}
	files := make([]sourceFile, min(c.unsigned(), uint64(t.program.at-c.at), 1<<20))
	for i := range files {
		for _, column := range columns {
			if v := t.read(c, form(column[1])); column[0] == path {
				files[i].name = v
			} else if column[0] == directoryIndex {
				files[i].directory = v.number
			}
		}
	}
	return files
}

// path is empty for a file that the table lacks.
func (t *lineTable) path(index uint64) string {
	if index >= uint64(len(t.files)) || t.files[index].name.form == 0 {
		return ""
	}
	f, u := &t.files[index], t.unit
	if f.path != "" {
		return f.path
	}
	f.path = u.text(f.name, u.data.lines)
	if !filepath.IsAbs(f.path) && f.directory < uint64(len(t.directories)) {
		f.path = filepath.Join(u.text(t.directories[f.directory], u.data.lines), f.path)
	}
	// From DWARF 5 the directory of compilation is the table's first, so a relative one may be there already.
	if home := u.text(u.head[compileDirectory], u.info); !filepath.IsAbs(f.path) && (t.version < 5 || filepath.IsAbs(home)) {
		f.path = filepath.Join(home, f.path)
	}
	return f.path
}

// positions runs the program until it has found each of some sorted addresses. A row holds from its address
// up to the next row's. Where a linker has folded functions into one, the first sequence of rows counts.
func (t *lineTable) positions(addresses []uint64) []position {
	const extended, emit, advancePC, advanceLine, setFile, constAddPC, fixedAdvancePC = 0, 1, 2, 3, 4, 8, 9
	const endSequence, setAddress = 1, 2
	found, missing := make([]position, len(addresses)), len(addresses)
	if !t.program.more() {
		return found
	}
	steps, c := t.specialSteps(), t.program
	var address uint64
	var previous position // the latest row of this sequence
	file, line := uint64(1), 1
	next, wanted := 0, uint64(0) // the first address at or after that row's; before a sequence's first row, zero
	for c.more() && missing > 0 {
		opcode, isLast := int(c.byte()), false
		switch {
		case opcode >= t.opcodeBase:
			address, line = address+uint64(steps[opcode].address), line+int(steps[opcode].line)
		case opcode == emit:
		case opcode == extended:
			length := c.unsigned()
			operands := c
			c.skip(length)
			kind := operands.byte()
			if kind == setAddress {
				address = operands.fixed(int(length - 1))
			}
			if isLast = kind == endSequence; !isLast {
				continue
			}
		default:
			switch opcode {
			case advancePC:
				address += c.unsigned() * t.instructionSize
			case advanceLine:
				line += int(c.signed())
			case setFile:
				file = c.unsigned()
			case constAddPC:
				address += uint64(steps[255].address)
			case fixedAdvancePC:
				address += c.fixed(2)
			default:
				for range t.operandCounts[opcode-1] {
					c.unsigned()
				}
			}
			continue
		}

		if address > wanted || !previous.isKnown {
			if !previous.isKnown && isDiscarded(address) {
				next = len(addresses)
			} else if !previous.isKnown {
				next, _ = slices.BinarySearch(addresses, address)
			}
			for ; next < len(addresses) && addresses[next] < address; next++ {
				if !found[next].isKnown {
					found[next], missing = previous, missing-1
				}
			}
			if wanted = math.MaxUint64; next < len(addresses) {
				wanted = addresses[next]
			}
		}
		previous = position{file, line, !isLast}
		if isLast {
			address, file, line = 0, 1, 1
		}
	}
	return found
}

// A step is how far one special opcode moves.
type step struct{ address, line int32 }

func (t *lineTable) specialSteps() (steps [256]step) {
	for opcode := t.opcodeBase; opcode < len(steps); opcode++ {
		n := opcode - t.opcodeBase
		steps[opcode] = step{int32(n/t.lineRange) * int32(t.instructionSize), int32(t.lineBase + n%t.lineRange)}
	}
	return steps
}
