package report

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/ianlancetaylor/demangle"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/internal/symbols"
)

// A Suppression names leaks that are known. It comes from [ReadSuppressions].
type Suppression struct {
	line    string
	pattern *regexp.Regexp
}

// Suppressed counts what one suppression has left out.
type Suppressed struct {
	Rule         string `json:"rule"`           // as it was written
	Bytes        uint64 `json:"bytes"`          // that are lost
	Blocks       uint64 `json:"blocks"`         // likewise
	BytesPerHour uint64 `json:"bytes_per_hour"` // of growth
}

// ReadSuppressions reads LeakSanitizer's syntax. Each line is blank, a comment that starts with #, or leak:PATTERN. That
// matches a stack if it is part of any frame's function, source file or module. In it, * stands for any
// text, ^ for the start and $ for the end.
func ReadSuppressions(file io.Reader) (rules []Suppression, err error) {
	const largest = 16 << 20
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), largest+1))
	if err != nil {
		return nil, err
	} else if len(text) > largest {
		return nil, fmt.Errorf("it is over %d MiB, which is too large for a list of suppressions", largest>>20)
	}
	for i, line := range regexp.MustCompile("\r\n?|\n").Split(string(text), -1) {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		template, isRule := strings.CutPrefix(line, "leak:")
		pattern, err := compileTemplate(strings.TrimSpace(template))
		if !isRule || template == "" || err != nil {
			return nil, fmt.Errorf("line %d is %.60q; a suppression is leak:PATTERN, where that is part of a function, a file or a library", i+1, line)
		}
		if strings.Contains(template, " #") {
			return nil, fmt.Errorf("line %d has a comment after its leak:PATTERN, which would be part of the pattern; give it a line of its own", i+1)
		}
		rules = append(rules, Suppression{line, pattern})
	}
	return rules, nil
}

func compileTemplate(template string) (*regexp.Regexp, error) {
	template, atStart := strings.CutPrefix(template, "^")
	template, atEnd := strings.CutSuffix(template, "$")
	expression := strings.ReplaceAll(regexp.QuoteMeta(template), `\*`, ".*")
	if atStart {
		expression = "^" + expression
	}
	if atEnd {
		expression += "$"
	}
	return regexp.Compile(expression)
}

// ruleFor returns the first that matches a stack, or nil.
func (r *Report) ruleFor(stack trace.StackID) *Suppression {
	if len(r.options.Suppress) == 0 || stack == 0 {
		return nil
	}
	for _, f := range r.names.Stack(stack) {
		f.Line = 0
		if _, known := r.rules[f]; !known {
			r.rules[f] = firstMatch(r.options.Suppress, f)
		}
		if r.rules[f] != nil {
			return r.rules[f]
		}
	}
	return nil
}

func firstMatch(rules []Suppression, f symbols.Frame) *Suppression {
	withParameters := demangle.Filter(f.Mangled, demangle.MaxLength(12)) // as the sanitizer prints it
	for i, rule := range rules {
		for _, text := range []string{f.Function, withParameters, f.File, f.Module} {
			if text != "" && rule.pattern != nil && rule.pattern.MatchString(text) {
				return &rules[i]
			}
		}
	}
	return nil
}

// suppress returns where to count what a rule leaves out of a process.
func (r *Report) suppress(p *ProcessUsage, rule *Suppression) *Suppressed {
	if !p.Described {
		return &Suppressed{}
	}
	i := slices.IndexFunc(r.Suppressed, func(s Suppressed) bool { return s.Rule == rule.line })
	if i < 0 {
		i, r.Suppressed = len(r.Suppressed), append(r.Suppressed, Suppressed{Rule: rule.line})
	}
	return &r.Suppressed[i]
}
