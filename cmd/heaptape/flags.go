package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/page"
	"github.com/heaptape/heaptape/internal/units"
	"github.com/spf13/cobra"
)

// A parsed is a flag whose text a function turns into a value.
type parsed[T any] struct {
	target *T
	kind   string
	text   string
	parse  func(string) (T, error)
}

func (p *parsed[T]) String() string { return p.text }
func (p *parsed[T]) Type() string   { return p.kind }
func (p *parsed[T]) Set(text string) (err error) {
	p.text = text
	*p.target, err = p.parse(text)
	return err
}

func sizeFlag(target *uint64) *parsed[uint64] {
	return &parsed[uint64]{target: target, kind: "size", parse: units.ParseBytes}
}

// timeFlag takes a bare number as seconds.
func timeFlag(target *time.Duration) *parsed[time.Duration] {
	return &parsed[time.Duration]{target: target, kind: "time", parse: func(text string) (time.Duration, error) {
		for _, spelling := range []string{text, text + "s"} {
			if d, err := time.ParseDuration(strings.ReplaceAll(spelling, " ", "")); err == nil && d >= 0 {
				return d, nil
			}
		}
		return 0, fmt.Errorf("%q is not a time; write it like 500ms, 12s or 1h30m", text)
	}}
}

// endFlag keeps 0 apart from no end at all.
func endFlag(target *time.Duration) *parsed[time.Duration] {
	flag := timeFlag(target)
	parse := flag.parse
	flag.parse = func(text string) (time.Duration, error) {
		d, err := parse(text)
		return max(d, time.Nanosecond), err
	}
	return flag
}

func addSymbolFlags(command *cobra.Command, directories *[]string, sysroot *string) {
	directory := func(path string) (string, error) {
		if info, err := os.Stat(path); err != nil || !info.IsDir() {
			return "", errors.New("there is no such directory")
		}
		return path, nil
	}
	command.Flags().Var(&parsed[[]string]{target: directories, kind: "directory", parse: func(text string) ([]string, error) {
		path, err := directory(text)
		return append(*directories, path), err
	}}, "debug-dir", "look here too for binaries and debug files; may be repeated")
	command.Flags().Var(&parsed[string]{target: sysroot, kind: "directory", parse: directory}, "sysroot", "where the recording machine's files are")
}

// functionPattern takes a regular expression, or a name as a report prints it, which may hold + or (.
func functionPattern(text string) (*regexp.Regexp, error) {
	literal := "^" + regexp.QuoteMeta(text) + "$"
	if _, err := regexp.Compile(text); err == nil {
		return regexp.Compile(literal + "|" + text)
	} else if !strings.Contains(text, "+0x") && !strings.Contains(text, "operator") {
		return nil, err
	}
	return regexp.Compile(literal)
}

func addSkips(command *cobra.Command, skip, noSkip *[]*regexp.Regexp) {
	add := func(patterns *[]*regexp.Regexp, name, usage string) {
		command.Flags().Var(&parsed[[]*regexp.Regexp]{target: patterns, kind: "regex", parse: func(text string) ([]*regexp.Regexp, error) {
			pattern, err := functionPattern(text)
			return append(*patterns, pattern), err
		}}, name, usage+"; may be repeated")
	}
	add(skip, "skip", "functions that are plumbing, so that their callers are the call sites")
	add(noSkip, "no-skip", "functions that are never plumbing")
}

// addChoice adds a flag that takes one of some words. It keeps the target's value as its default.
func addChoice(command *cobra.Command, target *string, name, usage string, choices ...string) {
	command.Flags().Var(&parsed[string]{target, strings.Join(choices, "|"), *target, func(text string) (string, error) {
		text = strings.ToLower(text)
		if !slices.Contains(choices, text) {
			return "", fmt.Errorf("it must be one of %s", strings.Join(choices, ", "))
		}
		return text, nil
	}}, name, usage)
	command.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

func addProcessFlags(command *cobra.Command, pid *uint32, process *string) {
	command.Flags().Uint32Var(pid, "pid", 0, "the process to take, if not the one with the most events")
	command.Flags().StringVar(process, "process", "", "the same by its `number or name` in the report's table; or largest, or all for their sum")
	command.MarkFlagsMutuallyExclusive("pid", "process")
}

// traces demands some number of traces as arguments; zero is one or more.
func traces(count int) cobra.PositionalArgs {
	return func(command *cobra.Command, arguments []string) error {
		if len(arguments) == 0 || count > 0 && len(arguments) != count {
			return fmt.Errorf("%s takes %s, not %d", command.Name(), units.Plural(max(count, 1), "trace"), len(arguments))
		}
		return nil
	}
}

// An output is where a command's result goes, and in what form.
type output struct {
	path, format string
	formats      []string
	force        bool
}

func (o *output) addFlags(command *cobra.Command, moreFormats ...string) {
	o.formats = append([]string{"text", "json"}, moreFormats...)
	command.Flags().StringVarP(&o.path, "output", "o", "", "write to this `file` instead of standard output")
	addForce(command, &o.path, &o.force)
	addChoice(command, &o.format, "format", "the form of the result (default: by the file's extension, or text)", o.formats...)
}

// addForce also has the command refuse its output file before it does any work.
func addForce(command *cobra.Command, path *string, force *bool) {
	command.Flags().BoolVar(force, "force", false, "overwrite the output file even if it is an executable or a trace")
	command.PreRunE = func(*cobra.Command, []string) error { return checkResult(*path, *force) }
}

func (o *output) chosenFormat() string {
	byExtension := map[string]string{".json": "json", ".md": "markdown", ".html": "html", ".htm": "html"}[extension(o.path)]
	if o.format == "" && slices.Contains(o.formats, byExtension) {
		return byExtension
	}
	return o.format
}

// write writes the data as JSON, or else its page.
func (o *output) write(data any, p *page.Page) error {
	return writeResult(o.path, o.force, func(w io.Writer) error {
		switch o.chosenFormat() {
		case "json":
			return page.WriteJSON(w, data)
		case "markdown":
			return p.WriteMarkdown(w)
		}
		if o.path == "" || o.path == "-" {
			return p.WriteText(w, page.StyleOf(os.Stdout))
		}
		return p.WriteText(w, page.Plain)
	})
}

func powerOfTwoFlag(target *uint64) *parsed[uint64] {
	return &parsed[uint64]{target: target, kind: "size", parse: units.ParsePowerOfTwo}
}
