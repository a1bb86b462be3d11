//go:build packaging

package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/heaptape/heaptape/internal/cbuild"
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// packaging/build.sh runs this command for everything in a package but the binary.
func init() {
	buildCommands = append(buildCommands, &cobra.Command{
		Use: "stage PREFIX", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, arguments []string) error {
			var errs []error
			directory := func(name string) string {
				path := filepath.Join(arguments[0], name)
				errs = append(errs, os.MkdirAll(path, 0o755))
				return path + "/"
			}
			for _, part := range cbuild.Parts {
				errs = append(errs, part.Build(cbuild.Compiler(), directory("lib/heaptape")+part.FileName()))
			}
			root := command.Root()
			errs = append(errs,
				doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "heaptape " + version}, directory("share/man/man1")),
				root.GenBashCompletionFileV2(directory("share/bash-completion/completions")+"heaptape", true),
				root.GenZshCompletionFile(directory("share/zsh/vendor-completions")+"_heaptape"),
				root.GenFishCompletionFile(directory("share/fish/vendor_completions.d")+"heaptape.fish", true))
			return errors.Join(errs...)
		},
	})
}
