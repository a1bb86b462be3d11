package main

import (
	"errors"
	"io"

	"github.com/heaptape/heaptape/capture/trace"
	"github.com/heaptape/heaptape/cmd/heaptape/internal/parquetfile"
	"github.com/spf13/cobra"
)

func convertCommand() *cobra.Command {
	var (
		path    string
		force   bool
		format  string
		options parquetfile.Options
	)
	command := &cobra.Command{
		Use:   "convert TRACE -o FILE",
		Short: "Write any trace that heaptape reads in its own format, or as Parquet",
		Args:  traces(1),
		RunE: func(_ *cobra.Command, arguments []string) error {
			if format == "parquet" || format == "" && extension(path) == ".parquet" {
				return toParquet(arguments[0], path, force, options)
			} else if options.PID != 0 || options.Process != "" && options.Process != "all" {
				return errors.New("--pid and --process are for Parquet; a trace keeps all its processes")
			}
			err := withReader(arguments[0], func(reader *trace.Reader) error {
				return writeTrace(path, force, func(w io.Writer) error { return trace.Convert(w, reader) })
			})
			if err == nil {
				suggest("heaptape", "report", path)
			}
			return err
		},
	}
	command.Flags().StringVarP(&path, "output", "o", "", "the `file` to write, or -")
	command.Flags().BoolVar(&force, "force", false, "overwrite an existing file")
	command.MarkFlagRequired("output")
	addChoice(command, &format, "format", "what to write (default: by the file's extension, or tape)", "tape", "parquet")
	addProcessFlags(command, &options.PID, &options.Process)
	addSymbolFlags(command, &options.DebugDirs, &options.Sysroot)
	addSkips(command, &options.Skip, &options.NoSkip)
	return command
}

func toParquet(source, path string, force bool, options parquetfile.Options) error {
	return withTrace(source, true, func(file io.ReadSeeker) error {
		table, err := parquetfile.Open(file, options)
		if err == nil {
			err = writeTrace(path, force, table.Write)
		}
		if err != nil {
			return err
		}
		warn(table.Warnings())
		say("next: duckdb -c \"SELECT site, count(*) FROM '%s' GROUP BY 1 ORDER BY 2 DESC\"", path)
		return nil
	})
}
