package store

import (
	"errors"
	"fmt"
	"sync/atomic"
)

// ErrDamaged is the error for stored data that is not what was written.
var ErrDamaged = errors.New("the store is damaged")

// ErrRemoved is the error for a write to a file that is no longer where it was opened.
var ErrRemoved = errors.New("was removed or replaced")

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

var failedReads, failedWrites atomic.Uint64

// FailedReads counts the views of this process's files that met damage.
func FailedReads() uint64 { return failedReads.Load() }

// FailedWrites counts the updates that this process's files did not take.
func FailedWrites() uint64 { return failedWrites.Load() }
