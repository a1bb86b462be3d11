package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"time"

	"github.com/heaptape/heaptape/cmd/heaptape/internal/render"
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
		flags   reportFlags
		out     output
		budgets []budget
	)
	command := &cobra.Command{
		Use:     "report TRACE",
		Short:   "Report on call sites, realloc growers, size-class pressure and slab exhaustion",
		Example: "  heaptape report app.tape.zst -o app.html\n  heaptape report app.tape.zst --fail-over peak=200MiB,leaked=0,allocs=1e6",
		Args:    traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			options, err := flags.resolve()
			if err != nil {
				return err
			}
			books := ledger{budgets, options.Process == "all"}
			options.AnalyseAll = books.needsEveryModel() || books.has("growth")
			var r *report.Report
			var tuning *report.Tuning
			err = withTrace(arguments[0], true, func(file io.ReadSeeker) (err error) {
				r, err = report.Build(file, options)
				if err == nil && out.chosenFormat() == "html" && r.Summary.SampleIntervalBytes == 0 {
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
			if out.chosenFormat() == "html" {
				err = writeResult(out.path, out.force, func(w io.Writer) error { return render.HTML(w, r, tuning) })
			} else {
				err = out.write(r, render.Report(r))
			}
			if err := cmp.Or(err, books.verdict(r)); err != nil {
				return err
			}
			suggest("heaptape", "pprof", arguments[0], "--http", "localhost:8080")
			return nil
		},
	}
	flags.add(command)
	flags.addAt(command)
	out.addFlags(command, "markdown", "html")
	command.Flags().IntVar(&flags.options.Top, "top", 10, "call sites in each list")
	command.Flags().Var(&parsed[*regexp.Regexp]{target: &flags.options.Stacks, kind: "regex", parse: functionPattern}, "stacks", "print the whole stacks of these call sites")
	command.Flags().Var(budgetFlag(&budgets), "fail-over", "exit with 1 if a figure is above its limit; NAME is one of "+budgetNames())
	return command
}

func sweep(file io.ReadSeeker, options report.Options) (*report.Tuning, error) {
	tuner, err := report.NewTuner(report.TuneOptions{Options: options})
	if err == nil {
		err = tuner.Add("", file)
	}
	if err != nil {
		return nil, err
	}
	return tuner.Result(), nil
}
