package capture

import (
	"embed"
	"runtime"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/internal/cbuild"
)

//go:embed shim/*.c shim/*.h shim/exports.map
var shimFiles embed.FS

var shimFlags = []string{
	"-O2", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing",
	"-ffreestanding", "-nostdlib", "-lgcc", "-fno-stack-protector", "-U_FORTIFY_SOURCE", // nothing from libc: see base.h
	"-fno-delete-null-pointer-checks", // libc's headers promise more of their callers than callers keep to
	"-mgeneral-regs-only",             // a wide load of two fresh stores stalls, and faults on a misaligned stack
	"-fasynchronous-unwind-tables",    // exceptions pass through operator new
	"-Wl,-z,now,-Bsymbolic-functions", // no lazy binding on a small stack
	"-Wl,--build-id",
}

var shim = cbuild.Define("libheaptape-%s.so", shimFiles, "shim", []string{"attached.c"}, append(slices.Clone(shimFlags),
	"-Wl,-z,initfirst", // see start
	"-Wl,-e,witness_main",
	"-Wl,--version-script=exports.map",
)...)

// attachedShim is for x86-64 alone.
var attachedShim = func() cbuild.Part {
	if runtime.GOARCH != "amd64" {
		return cbuild.Part{}
	}
	return cbuild.Define("heaptape-attached-%s", shimFiles, "shim",
		strings.Fields("bypass.c calls.c exec.c launch.c limits.c operators.c patching.c start.c symbols.c witness.c"),
		append(slices.Clone(shimFlags), "-DATTACHED=1", "-Wl,-z,norelro,-Bsymbolic")...)
}()
