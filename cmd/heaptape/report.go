package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
	"github.com/heaptape/heaptape/internal/explored"
	"github.com/heaptape/heaptape/report"
	"github.com/spf13/cobra"
)

// reportFlags are the flags of the commands that build a report.
type reportFlags struct {
	options  report.Options
	rules    ruleFlags
	at       time.Duration
	suppress []string
}

func (f *reportFlags) add(command *cobra.Command) {
	addProcessFlags(command, &f.options.PID, &f.options.Process)
	f.rules.add(command)
	addSymbolFlags(command, &f.options.DebugDirs, &f.options.Sysroot)
	addSkips(command, &f.options.Skip, &f.options.NoSkip)
	command.Flags().Var(timeFlag(&f.options.From), "from", "take only the blocks allocated from this time")
	command.Flags().Var(endFlag(&f.options.To), "to", "stop at this time")
	command.Flags().StringVar(&f.options.Thread, "thread", "", "take only the blocks allocated by the threads with this `ID or name`")
}

func readSuppressions(path string) ([]report.Suppression, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, cause(err))
	}
	defer file.Close()
	noteInput(file.Stat())
	rules, err := report.ReadSuppressions(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return rules, nil
}

// addAt adds the flags of the commands that describe one trace.
func (f *reportFlags) addAt(command *cobra.Command) {
	command.Flags().StringArrayVar(&f.suppress, "suppress", nil, "leave out the leaks that this `file` names, in LeakSanitizer's syntax")
	command.Flags().Var(endFlag(&f.at), "at", "show what was live at this time")
	command.MarkFlagsMutuallyExclusive("at", "to")
}

func (f *reportFlags) resolve() (options report.Options, err error) {
	options = f.options
	options.To = cmp.Or(f.at, options.To)
	options.PageSize = f.rules.pageSize
	for _, path := range f.suppress {
		more, err := readSuppressions(path)
		if err != nil {
			return options, err
		}
		options.Suppress = append(options.Suppress, more...)
	}
	options.Smalloc, err = f.rules.config()
	return options, err
}

func (f *reportFlags) build(path string) (r *report.Report, err error) {
	options, err := f.resolve()
	if err != nil {
		return nil, err
	}
	err = withTrace(path, true, func(file io.ReadSeeker) (err error) {
		r, err = report.Build(file, options)
		return err
	})
	return r, err
}

func reportCommand() *cobra.Command {
	var (
		flags      reportFlags
		out        output
		budgets    []budget
		sections   []string
		withSource bool
	)
	command := &cobra.Command{
		Use:     "report TRACE",
		Short:   "Report on leaks, call sites, RSS, and how smalloc would fare",
		Example: "  heaptape report app.tape.zst -o app.html\n  heaptape report app.tape.zst --fail-over peak=200MiB,leaked=0,allocs=1e6",
		Args:    traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			options, err := flags.resolve()
			if err != nil {
				return err
			}
			isPage := out.chosenFormat() == "html"
			if err := render.CheckSections(sections); err != nil {
				return err
			} else if isPage && sections != nil || !isPage && withSource {
				return errors.New("--source is for the HTML page, and --section for the other formats")
			}
			if isPage {
				explored.Prepare(&options)
			}
			books := ledger{budgets, options.Process == "all"}
			options.AnalyseAll = books.needsEveryModel() || books.has("growth")
			var r *report.Report
			var tuning *report.Tuning
			var views []*report.Report
			err = withTrace(arguments[0], true, func(file io.ReadSeeker) (err error) {
				r, err = report.Build(file, options)
				if err == nil && isPage {
					views, err = withOtherProcesses(file, r, options)
				}
				if err == nil && isPage && r.Summary.SampleIntervalBytes == 0 {
					tuning, err = sweep(file, options)
				}
				return err
			})
			if err != nil {
				return err
			}
			if r.Summary.SampleIntervalBytes > 0 && books.needsEveryModel() {
				return errors.New("the budgets on smalloc's figures need every call, and this trace is sampled")
			}
			r.Findings = append(books.broken(r), r.Findings...)
			switch {
			case isPage:
				var sources render.Sources
				if withSource {
					sources = sourcesUnder(options.Sysroot)
				}
				err = writeResult(out.path, out.force, func(w io.Writer) error { return render.HTML(w, views, tuning, sources) })
			case sections != nil:
				text, data := render.Sections(r, sections)
				err = out.write(data, text)
			default:
				err = out.write(r, render.Report(r))
			}
			if err := cmp.Or(err, books.verdict(r)); err != nil {
				return err
			}
			if isPage {
				suggest("heaptape", "pprof", arguments[0], "--http", "localhost:8080")
			} else {
				suggest("heaptape", "report", arguments[0], "-o", stem(arguments[0])+".html")
			}
			return nil
		},
	}
	flags.add(command)
	flags.addAt(command)
	out.addFlags(command, "markdown", "html")
	command.Flags().StringSliceVar(&sections, "section", nil, "print only these `parts`: "+strings.Join(render.SectionNames(), ", "))
	command.Flags().BoolVar(&withSource, "source", false, "put the source lines around each call site into the HTML page")
	command.Flags().IntVar(&flags.options.Top, "top", 10, "call sites in each list")
	command.Flags().Var(&parsed[*regexp.Regexp]{target: &flags.options.Stacks, kind: "regex", parse: functionPattern}, "stacks", "print the whole stacks of these call sites")
	command.Flags().Var(budgetFlag(&budgets), "fail-over", "exit with 1 if a figure is above its limit; NAME is one of "+budgetNames())
	return command
}
