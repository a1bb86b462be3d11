package main

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// A progress shows a bar on a terminal, once the work has gone on for long enough to want one.
type progress struct {
	label string
	start time.Time
	bar   *progressbar.ProgressBar
}

func newProgress(label string) *progress {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	return &progress{label: label, start: time.Now()}
}

func (p *progress) set(done, total int64) {
	if p == nil || time.Since(p.start) < 500*time.Millisecond {
		return
	}
	if done >= total {
		p.finish()
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(p.label),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	p.bar.Set64(done)
}

func (p *progress) runs(done, total int) { p.set(int64(done), int64(total)) }

func (p *progress) finish() {
	if p != nil && p.bar != nil {
		p.bar.Clear()
		p.bar = nil
	}
}

// A watchedFile shows how far each pass over it has come.
type watchedFile struct {
	*io.SectionReader
	*progress
}

func watch(file *io.SectionReader) watchedFile { return watchedFile{file, newProgress("reading")} }

func (w watchedFile) Read(p []byte) (int, error) {
	n, err := w.SectionReader.Read(p)
	offset, _ := w.Seek(0, io.SeekCurrent)
	w.set(offset, w.Size())
	return n, err
}
