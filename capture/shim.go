package capture

import (
	"embed"

	"github.com/heaptape/heaptape/internal/cbuild"
)

//go:embed shim/*.c shim/*.h
var shimFiles embed.FS

var shim = cbuild.Define("libheaptape-%s.so", shimFiles, "shim",
	"-O2", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-U_FORTIFY_SOURCE", "-fno-strict-aliasing",
	"-fno-tree-vectorize",                        // a wide load of two fresh stores stalls
	"-fno-builtin-malloc", "-fno-builtin-calloc", // or the compiler may turn one into the other
	"-fasynchronous-unwind-tables",           // exceptions pass through operator new
	"-Wl,-z,now,-Bsymbolic-functions",        // no lazy binding on a small stack
	"-Wl,-z,separate-code,--hash-style=both", // see withdraw_operators
	"-Wl,--build-id", "-pthread", "-ldl",
)
