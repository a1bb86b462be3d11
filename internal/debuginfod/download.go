package debuginfod

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"
)

var (
	errStalled = errors.New("it timed out (DEBUGINFOD_TIMEOUT)")
	errTooLong = errors.New("it timed out (DEBUGINFOD_MAXTIME)")
)

// download fills a cache entry from one server. A server that is unreachable or stalls is marked as down.
func (c *Client) download(s *server, entry cacheEntry) error {
	whole, stop := context.WithTimeoutCause(context.Background(), c.longest, errTooLong)
	defer stop()
	limit, cancel := context.WithCancelCause(whole)
	defer cancel(nil)
	watchdog := time.AfterFunc(c.patience, func() { cancel(errStalled) })
	defer watchdog.Stop()

	response, err := get(limit, s.address+"/buildid/"+entry.buildID+"/debuginfo")
	if err != nil {
		s.down = err
		return err
	}
	defer response.Body.Close()
	tooLarge := fmt.Errorf("the file is over %d bytes (DEBUGINFOD_MAXSIZE)", c.largest)
	switch {
	case response.StatusCode == http.StatusNotFound:
		return ErrNotFound
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("it answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	case response.ContentLength > c.largest:
		return tooLarge
	}
	return entry.fill(func(file io.Writer) error {
		for size := int64(0); ; watchdog.Reset(c.patience) {
			n, err := io.CopyN(file, response.Body, 100<<10)
			size += n
			switch {
			case size > c.largest:
				return tooLarge
			case err == io.EOF:
				return nil
			case limit.Err() != nil:
				s.down = context.Cause(limit)
				return s.down
			case err != nil:
				return err
			}
		}
	})
}

func get(limit context.Context, address string) (response *http.Response, err error) {
	request, err := http.NewRequestWithContext(limit, http.MethodGet, address, nil)
	if err == nil {
		request.Header.Set("User-Agent", "heaptape")
		response, err = http.DefaultClient.Do(request)
	}
	if err != nil && limit.Err() != nil {
		return nil, context.Cause(limit)
	}
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return nil, withURL.Err
	}
	return response, err
}
