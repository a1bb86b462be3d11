//go:build !amd64

package attach

import "os"

// Nothing here is reached: see Supported.

type thread struct{}

// Freeze is for x86-64.
func Freeze(int, bool) ([]Registers, func(), error) { return nil, nil, Supported() }

func (p *Process) borrow(func(*thread) error) error         { return Supported() }
func (p *Process) checkFilters() error                      { return Supported() }
func (*thread) syscall(uint64, ...uint64) (uint64, error)   { return 0, Supported() }
func (*thread) serve(uint64, ...uint64) (int64, error)      { return 0, Supported() }
func (*thread) createFile(string) (uint64, *os.File, error) { return 0, nil, Supported() }
