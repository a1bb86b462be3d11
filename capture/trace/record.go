package trace

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
)

const (
	magic                        = "HEAPTAPE"
	firstVersion, sampledVersion = 1, 2
)

// headerFrame and the version open every trace: a zstd frame of one raw block, which holds the magic
// and the version. Being constant, it identifies even a file that was cut inside it.
const headerFrame = "\x28\xb5\x2f\xfd\x20\x09\x49\x00\x00" + magic

// The first byte of a record. A reader skips the tags it does not know.
const (
	tagOrigin = iota + 1
	tagProcess
	tagThread
	tagModule
	tagLocation
	tagStack
	tagSymbol
	tagWarning
	tagEvents
	tagEnd
	tagCut
	tagOmission
	tagTouch
	tagFootprint
	tagCensus
	tagControl
	tagScan
	tagVerdict
	tagLimit
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendRecord(b []byte, tag byte, body []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(body))), body...)
}

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// appendEntry encodes the body of a catalog record, other than a stack's.
func appendEntry(b []byte, t tableID, id int, entry reflect.Value) []byte {
	if tables[t].mutable {
		b = binary.AppendUvarint(b, uint64(id))
	}
	return appendFields(b, tables[t].layout, entry)
}

// appendFields encodes a catalog entry: each of its fields in turn.
func appendFields(b []byte, fields layout, entry reflect.Value) []byte {
	for i := range fields {
		switch field := entry.Field(fields[i].index); {
		case field.CanUint():
			b = binary.AppendUvarint(b, field.Uint())
		case field.CanInt():
			b = binary.AppendUvarint(b, uint64(field.Int()))
		case field.Kind() == reflect.String:
			b = appendString(b, field.String())
		case isNumbers(field):
			b = binary.AppendUvarint(b, uint64(field.Len()))
			for _, n := range field.Interface().([]uint64) {
				b = binary.AppendUvarint(b, n)
			}
		default:
			b = binary.AppendUvarint(b, uint64(field.Len()))
			for j := range field.Len() {
				b = appendString(b, field.Index(j).String())
			}
		}
	}
	return b
}

// relativeStack turns a stack's caller into its distance back, which is usually 1, and back again.
func relativeStack(id StackID, s Stack) Stack { return Stack{id - s.Caller, s.Location} }
