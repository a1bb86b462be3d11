package capture

import (
	"embed"

	"github.com/heaptape/heaptape/internal/cbuild"
)

//go:embed shim/*.c shim/*.h shim/exports.map
var shimFiles embed.FS

var shim = cbuild.Define("libheaptape-%s.so", shimFiles, "shim",
	"-O2", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing",
	"-ffreestanding", "-nostdlib", "-lgcc", "-fno-stack-protector", "-U_FORTIFY_SOURCE", // nothing from libc: see base.h
	"-fno-delete-null-pointer-checks", // libc's headers promise more of their callers than callers keep to
	"-mgeneral-regs-only",             // a wide load of two fresh stores stalls, and faults on a misaligned stack
	"-fasynchronous-unwind-tables",    // exceptions pass through operator new
	"-Wl,-z,now,-Bsymbolic-functions", // no lazy binding on a small stack
	"-Wl,-z,initfirst",                // see start
	"-Wl,-e,witness_main",
	"-Wl,--version-script=exports.map,--build-id",
)
