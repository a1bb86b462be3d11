package symbols

import (
	"path/filepath"
	"regexp"
	"strings"

	"github.com/heaptape/heaptape/capture/trace"
)

// This file is for pictures of many stacks at once.

// scaffolding matches what starts threads and runs tasks. Unlike plumbing, it is the site of what it allocates.
var scaffolding = regexp.MustCompile(`^_start$|^(uv_|g_main_|event_base_|boost::asio::|folly::(futures|fibers|detail)::)|` +
	`^<*(&(mut )?)?(tokio|hyper|h2|rayon|crossbeam|futures|tower|tracing|axum|actix|async_std|async_task|jsonrpsee|abscissa|mio)(_\w+)?::|` +
	`^<.* as (core|alloc|std|tower_service|futures_core|hyper)::(future|ops::function|Service|stream|service)`)

func (t *Table) isScaffolding(f castFrame) bool {
	is, known := t.scaffolds[f.function]
	if !known {
		is = scaffolding.MatchString(f.Function)
		t.scaffolds[f.function] = is
	}
	return is
}

// A Step is a frame on its way to a call site.
type Step struct {
	Frame
	// Incidental says that it is not the program's own: it is inside the site, plumbing, scaffolding, or a script's interpreter.
	Incidental bool
}

// Steps returns a stack from the innermost, and the index of its site. The stack must not be zero.
func (t *Table) Steps(id trace.StackID) (steps []Step, site int) {
	found := t.findSite(id)
	for f := range t.framesOf(id) {
		isOwn := f.role != plumbing && !t.isScaffolding(f.castFrame) && (found.Language == "" || f.Language != "")
		steps = append(steps, Step{*t.named(f.Frame), f.depth < found.depth || f.depth > found.depth && !isOwn})
	}
	if reason := t.Cut(id); reason != 0 {
		steps = append(steps, Step{Frame: CutFrame(reason)})
	}
	return steps, found.depth
}

// LanguageOf guesses from a frame's file, or from how its name is mangled.
func LanguageOf(f Frame) string {
	switch extension := filepath.Ext(f.File); {
	case f.Language != "":
		return f.Language
	case extension == ".rs" || strings.HasPrefix(f.Mangled, "_R") || rustHash.MatchString(f.Mangled):
		return "Rust"
	case strings.HasPrefix(f.Mangled, "_Z") || strings.Contains(f.Function, "::") || extension == ".cc" || extension == ".cpp":
		return "C++"
	case f.Mangled == "" && f.File == "":
		return "unknown"
	}
	return "C"
}

var rustHash = regexp.MustCompile(`17h[0-9a-f]{16}E`)
