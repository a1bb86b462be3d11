package foreign

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/lines"
)

// A valgrindCall is a call as far as its arguments tell. Its Kind is zero if it changes no block.
type valgrindCall struct {
	Event
	name  string
	reply valgrindReply
	line  uint64
}

// A valgrindReply says what valgrind prints when a call returns.
type valgrindReply uint8

const (
	noReply       valgrindReply = iota // nothing: a free, or a call that is refused at once
	addressReply                       // " = 0xADDR", or " = 0"
	numberReply                        // " = DECIMAL"
	doubtfulReply                      // an address in some releases, and nothing in others
)

// A valgrindSignature gives a function's kind, and a letter for each argument: p the block, n a count,
// s the size, a the alignment, and _ one that does not matter. A free may have further arguments.
type valgrindSignature struct {
	kind      Kind
	arguments string
}

var valgrindSignatures = map[string]valgrindSignature{
	"malloc":         {Malloc, "s"},
	"calloc":         {Calloc, "ns"},
	"realloc":        {Realloc, "ps"},
	"reallocf":       {Realloc, "ps"},
	"reallocarray":   {Realloc, "pns"},
	"memalign":       {Memalign, "as"},
	"aligned_alloc":  {Memalign, "as"},
	"posix_memalign": {Memalign, "_as"},

	"free":               {Free, "p"},
	"cfree":              {Free, "p"},
	"free_sized":         {Free, "p"},
	"free_aligned_sized": {Free, "p"},

	"builtin_new":          {Malloc, "s"},
	"__builtin_new":        {Malloc, "s"},
	"__builtin_vec_new":    {Malloc, "s"},
	"__builtin_delete":     {Free, "p"},
	"__builtin_vec_delete": {Free, "p"},

	"malloc_usable_size": {0, "p"},
	"mallinfo":           {0, ""},
	"mallinfo2":          {0, ""},
}

// valgrindSignatureOf knows C++'s operators new and delete too, by their mangled names.
func valgrindSignatureOf(name string) (signature valgrindSignature, known bool) {
	switch prefix := name[:min(len(name), 4)]; {
	case strings.ContainsAny(name, " \t"):
		return signature, false
	case prefix == "_Zdl" || prefix == "_Zda":
		return valgrindSignature{Free, "p"}, true
	case prefix != "_Znw" && prefix != "_Zna":
		signature, known = valgrindSignatures[name]
		return signature, known
	case strings.Contains(name, "align_val_t"):
		return valgrindSignature{Memalign, "sa"}, true
	}
	return valgrindSignature{Malloc, "s"}, true
}

// cutValgrindCall splits text at the opening bracket of the call that it starts with.
func cutValgrindCall(text []byte) (name string, rest []byte, ok bool) {
	const longestName = 64
	open := bytes.IndexByte(text[:min(len(text), longestName)], '(')
	if open < 0 {
		return "", nil, false
	}
	name = string(text[:open])
	_, ok = valgrindSignatureOf(name)
	return name, text[open+1:], ok
}

// readValgrindCall reads a list such as "64, 32", or before valgrind 3.27, "size 64, al 32".
func readValgrindCall(name string, list []byte) (valgrindCall, error) {
	signature, _ := valgrindSignatureOf(name)
	call := valgrindCall{Event: Event{Kind: signature.kind}, name: name}
	values, labels, err := valgrindArguments(list)
	if err != nil {
		return call, err
	}
	letters := signature.arguments
	if call.Kind == Memalign && (labels == "as" || labels == "sa") {
		letters = labels
	}
	if len(values) < len(letters) || len(values) > len(letters) && call.Kind != Free {
		return call, fmt.Errorf("%s has %d arguments, and heaptape knows it with %d", name, len(values), len(letters))
	}
	count := uint64(1)
	for i, letter := range letters {
		switch letter {
		case 'p':
			call.Old = values[i]
		case 'n':
			count = values[i]
		case 's':
			call.Size = product(count, values[i])
		case 'a':
			call.Align = values[i]
		}
	}
	overflowed := count != 1 && call.Size == math.MaxUint64
	badlyAlignedNew := call.Kind == Memalign && name[0] == '_' && bits.OnesCount64(call.Align) != 1
	switch {
	case call.Kind == Free:
		call.Addr, call.Old = call.Old, 0
	case call.Kind == 0 && call.Old != 0:
		call.reply = numberReply
	case call.Kind == 0, overflowed, badlyAlignedNew:
	case labels != "" && (name == "posix_memalign" || name == "aligned_alloc") || bytes.HasPrefix(list, []byte("alignment")):
		call.reply = doubtfulReply // the last is memalign outside glibc
	default:
		call.reply = addressReply
	}
	return call, nil
}

// valgrindArguments returns the numbers in a list, and the first letter of each label.
func valgrindArguments(list []byte) (values []uint64, labels string, err error) {
	if len(list) == 0 {
		return nil, "", nil
	}
	for argument := range bytes.SplitSeq(list, []byte(",")) {
		label, value := lines.CutField(bytes.TrimSpace(argument))
		switch string(label) {
		case "al", "alignment", "size":
			labels += string(label[:1])
		default:
			value = bytes.TrimSpace(argument)
		}
		number, err := strconv.ParseUint(string(value), 0, 64)
		if err != nil {
			return nil, "", fmt.Errorf("the argument %s is no 64-bit number", lines.Quote(value))
		}
		values = append(values, number)
		if len(values) > 4 {
			return nil, "", errors.New("the call has too many arguments")
		}
	}
	return values, labels, nil
}
