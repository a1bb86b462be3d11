package debuginfo

import "fmt"

// A form says how an attribute's value is stored. Section 7.5.6 of DWARF 5 has the numbers.
type form uint16

const (
	formAddr, formBlock2, formBlock4, formData2, formData4, formData8      form = 0x01, 0x03, 0x04, 0x05, 0x06, 0x07
	formString, formBlock, formBlock1, formData1, formFlag, formSdata      form = 0x08, 0x09, 0x0a, 0x0b, 0x0c, 0x0d
	formStrp, formUdata, formRefAddr, formRef1, formRef2, formRef4         form = 0x0e, 0x0f, 0x10, 0x11, 0x12, 0x13
	formRef8, formRefUdata, formIndirect, formSecOffset, formExprloc       form = 0x14, 0x15, 0x16, 0x17, 0x18
	formFlagPresent, formStrx, formAddrx, formRefSup4, formStrpSup         form = 0x19, 0x1a, 0x1b, 0x1c, 0x1d
	formData16, formLineStrp, formRefSig8, formImplicitConst, formLoclistx form = 0x1e, 0x1f, 0x20, 0x21, 0x22
	formRnglistx, formRefSup8, formStrx1, formStrx2, formStrx3, formStrx4  form = 0x23, 0x24, 0x25, 0x26, 0x27, 0x28
	formAddrx1, formAddrx2, formAddrx3, formAddrx4                         form = 0x29, 0x2a, 0x2b, 0x2c

	// GNU's forerunners of formAddrx, formStrx, formRefSup4 and formStrpSup.
	formGNUAddrIndex, formGNUStrIndex, formGNURefAlt, formGNUStrpAlt form = 0x1f01, 0x1f02, 0x1f20, 0x1f21
)

// An encoding is what a header says of the sizes of what follows it.
type encoding struct{ version, addressSize, offsetSize int }

const varies = -1

// sizeOf returns how many bytes a form takes, or varies.
func (e encoding) sizeOf(f form) int {
	switch f {
	case formFlagPresent, formImplicitConst:
		return 0
	case formData1, formFlag, formRef1, formStrx1, formAddrx1:
		return 1
	case formData2, formRef2, formStrx2, formAddrx2:
		return 2
	case formStrx3, formAddrx3:
		return 3
	case formData4, formRef4, formRefSup4, formStrx4, formAddrx4:
		return 4
	case formData8, formRef8, formRefSig8, formRefSup8:
		return 8
	case formData16:
		return 16
	case formAddr:
		return e.addressSize
	case formRefAddr:
		if e.version == 2 {
			return e.addressSize
		}
		return e.offsetSize
	case formStrp, formLineStrp, formStrpSup, formSecOffset, formGNURefAlt, formGNUStrpAlt:
		return e.offsetSize
	}
	return varies
}

// A value is an attribute's as it is stored. That of formString is where the string is.
type value struct {
	form   form // zero if the entry has no such attribute
	number uint64
}

func (e encoding) read(c *cursor, f form) value {
	for f == formIndirect {
		f = form(c.unsigned())
	}
	v := value{f, uint64(c.at)}
	switch f {
	case formUdata, formRefUdata, formStrx, formAddrx, formLoclistx, formRnglistx, formGNUAddrIndex, formGNUStrIndex:
		v.number = c.unsigned()
	case formSdata:
		v.number = uint64(c.signed())
	case formString:
		c.text()
	case formBlock, formExprloc:
		c.skip(c.unsigned())
	case formBlock1:
		c.skip(c.fixed(1))
	case formBlock2:
		c.skip(c.fixed(2))
	case formBlock4:
		c.skip(c.fixed(4))
	case formData16:
		c.skip(16)
	default:
		size := e.sizeOf(f)
		if size == varies {
			panic(fmt.Sprintf("no attribute has the form %#x", f))
		}
		v.number = c.fixed(size)
	}
	return v
}

func (f form) isAddressIndex() bool {
	return f == formAddrx || f == formGNUAddrIndex || formAddrx1 <= f && f <= formAddrx4
}

func (u *Unit) address(v value) uint64 {
	if v.form.isAddressIndex() {
		return u.indexedAddress(v.number)
	}
	return v.number
}

func (u *Unit) indexedAddress(index uint64) uint64 {
	c := u.data.cursor(u.addresses, index*uint64(u.addressSize))
	return c.fixed(u.addressSize)
}

// text copies a string that was read from some section. It is empty if it is in a supplement that is missing.
func (u *Unit) text(v value, from []byte) string {
	switch v.form {
	case formString:
	case formStrp:
		from = u.data.strings
	case formLineStrp:
		from = u.data.lineStrings
	case formStrx, formStrx1, formStrx2, formStrx3, formStrx4, formGNUStrIndex:
		c := u.data.cursor(u.stringOffsets, v.number*uint64(u.offsetSize))
		from, v.number = u.data.strings, c.fixed(u.offsetSize)
	case formStrpSup, formGNUStrpAlt:
		if u.data.Supplement == nil {
			return ""
		}
		from = u.data.Supplement.strings
	default:
		return ""
	}
	c := u.data.cursor(from, v.number)
	return string(c.text())
}

// target returns the entry that a reference leads to. Its unit is nil if there is none.
func (u *Unit) target(v value) place {
	switch v.form {
	case formRef1, formRef2, formRef4, formRef8, formRefUdata:
		return place{u, uint64(u.start) + v.number}
	case formRefAddr:
		return place{u.data.unitAt(v.number), v.number}
	case formRefSup4, formRefSup8, formGNURefAlt:
		return place{u.data.Supplement.unitAt(v.number), v.number}
	}
	return place{}
}

// A place is that of an entry.
type place struct {
	unit   *Unit
	offset uint64 // in its .debug_info
}
