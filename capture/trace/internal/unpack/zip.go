package unpack

import (
	"archive/zip"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/heaptape/heaptape/capture/trace/internal/limits"
)

// isZip recognises a zip's first entry, or the directory of an empty one.
func isZip(start []byte) bool { return string(start) == "PK\x03\x04" || string(start) == "PK\x05\x06" }

// enterZip goes on to read the one trace in a zip, of which nothing has been consumed.
func (c *Content) enterZip(file io.Reader, isTrace func(io.Reader) bool) error {
	whole, size, err := c.seekable(file)
	if err != nil {
		return err
	}
	whole.allowance = limits.ZipDirectory
	archive, err := zip.NewReader(whole, size)
	if whole.allowance < 0 {
		return fmt.Errorf("the zip's directory is larger than the limit of %d MiB; unzip the trace", limits.ZipDirectory>>20)
	} else if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // nothing is written by an entry's name
		return fmt.Errorf("the zip is cut or damaged; fetch it again, or try `zip -FF`: %w", err)
	}
	whole.allowance = math.MaxInt64
	entry, err := c.chooseEntry(slices.DeleteFunc(archive.File, isLitter), isTrace)
	if err != nil {
		return err
	}
	data, err := openEntry(entry)
	if err != nil {
		return err
	}
	c.readFrom(data)
	return nil
}

// isLitter recognises directories, and what desktops add to an archive.
func isLitter(entry *zip.File) bool {
	name := strings.ReplaceAll(entry.Name, `\`, "/")
	base := path.Base(name)
	return entry.Mode().IsDir() || strings.HasSuffix(name, "/") || strings.Contains("/"+name, "/__MACOSX/") ||
		strings.HasPrefix(base, "._") || base == ".DS_Store" || base == "Thumbs.db" || base == "desktop.ini"
}

func (c *Content) chooseEntry(files []*zip.File, isTrace func(io.Reader) bool) (*zip.File, error) {
	switch {
	case len(files) == 0:
		return nil, errors.New("the zip holds no file")
	case len(files) == 1:
		return files[0], nil
	case len(files) > limits.ZipFiles:
		return nil, fmt.Errorf("the zip holds more than the limit of %d files (%s); unzip the trace", limits.ZipFiles, names(files))
	}
	var traces, others []*zip.File
	for _, entry := range files {
		data, err := openEntry(entry)
		if err != nil {
			return nil, err
		}
		if isTrace(data) {
			traces = append(traces, entry)
		} else {
			others = append(others, entry)
		}
	}
	switch {
	case len(traces) == 0:
		return nil, fmt.Errorf("the zip holds no trace that heaptape reads, only %s", names(others))
	case len(traces) > 1:
		return nil, fmt.Errorf("the zip holds %d traces (%s); choose one, as with `unzip -p FILE NAME | heaptape report -`",
			len(traces), names(traces))
	}
	c.Warnings = append(c.Warnings, fmt.Sprintf("read %s from the zip, and passed over what is no trace: %s", names(traces), names(others)))
	return traces[0], nil
}

// openEntry returns an entry's data, which holds nothing that needs closing.
func openEntry(entry *zip.File) (io.Reader, error) {
	const encrypted = 1 // a bit of the flags
	if entry.Flags&encrypted != 0 {
		return nil, fmt.Errorf("%.100q in the zip is encrypted; unzip it first", entry.Name)
	}
	if entry.Method != zip.Store && entry.Method != zip.Deflate {
		return nil, fmt.Errorf("%.100q in the zip is neither stored nor deflated (its method is %d); unzip it first", entry.Name, entry.Method)
	}
	data, err := entry.Open()
	if err != nil {
		return nil, fmt.Errorf("%.100q in the zip is damaged: %w", entry.Name, err)
	}
	return data, nil
}

// names lists the first few entries, for a message.
func names(entries []*zip.File) string {
	const most = 10
	var list []string
	for _, entry := range entries[:min(len(entries), most)] {
		list = append(list, fmt.Sprintf("%.100q", entry.Name))
	}
	if len(entries) > most {
		list = append(list, fmt.Sprintf("and %d more", len(entries)-most))
	}
	return strings.Join(list, ", ")
}

// seekable gives random access to the file, and its size. Only the directory at a zip's end says for
// certain what it holds, so a pipe is copied to a temporary file.
func (c *Content) seekable(file io.Reader) (*seekingReader, int64, error) {
	if seeker, ok := file.(io.ReadSeeker); ok {
		position, err := seeker.Seek(0, io.SeekCurrent)
		if err == nil {
			start := position - int64(c.Buffered())
			end, err := seeker.Seek(0, io.SeekEnd)
			return &seekingReader{file: seeker, start: start}, end - start, err
		}
	}
	const failure = "cannot keep a copy of the zip (set TMPDIR, or give a file): %w"
	spool, err := os.CreateTemp("", "heaptape-zip")
	if err != nil {
		return nil, 0, fmt.Errorf(failure, err)
	}
	os.Remove(spool.Name())
	c.releases = append(c.releases, func() { spool.Close() })
	size, err := io.Copy(spool, c.Reader)
	if err != nil {
		return nil, 0, fmt.Errorf(failure, err)
	}
	return &seekingReader{file: spool}, size, nil
}

// A seekingReader is an io.ReaderAt for one goroutine. It goes through the file's own Read, which
// may be showing progress.
type seekingReader struct {
	file      io.ReadSeeker
	start     int64 // of the zip in the file
	allowance int64 // the bytes that may still be read
}

func (s *seekingReader) ReadAt(p []byte, offset int64) (int, error) {
	s.allowance -= int64(len(p))
	if s.allowance < 0 {
		return 0, errors.New("read beyond the allowance")
	}
	if _, err := s.file.Seek(s.start+offset, io.SeekStart); err != nil {
		return 0, err
	}
	n, err := io.ReadFull(s.file, p)
	if err == io.ErrUnexpectedEOF {
		return n, io.EOF
	}
	return n, err
}
