// Package watch notices edits to files by polling, which works on every file
// system and through the symbolic links that Kubernetes swaps.
package watch

import (
	"context"
	"os"
	"slices"
	"time"
)

// Stamp is the state of some files, as far as stat shows it.
type Stamp struct {
	paths []string
	infos []os.FileInfo // nil for a file that is not there
}

// Take stamps files and folders.
func Take(paths ...string) Stamp {
	stamp := Stamp{paths: paths}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			info = nil
		}
		stamp.infos = append(stamp.infos, info)
	}
	return stamp
}

// Paths returns what was stamped.
func (s Stamp) Paths() []string { return s.paths }

// Size returns the size of all the files together.
func (s Stamp) Size() (bytes int64) {
	for _, info := range s.infos {
		if info != nil {
			bytes += info.Size()
		}
	}
	return bytes
}

// Same reports whether two stamps show the same files in the same state.
func (s Stamp) Same(other Stamp) bool {
	return slices.Equal(s.paths, other.paths) && slices.EqualFunc(s.infos, other.infos, func(a, b os.FileInfo) bool {
		if a == nil || b == nil {
			return a == b
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
	})
}

// Current reports whether the files are still as they were stamped.
func (s Stamp) Current() bool { return s.Same(Take(s.paths...)) }

// Settler holds an edit back until it has stopped: half a file often parses.
type Settler struct{ last Stamp }

// Edited is called once an interval. It reports whether now differs from what
// was loaded, and is what the previous call saw.
func (s *Settler) Edited(loaded, now Stamp) bool {
	settled := now.Same(s.last)
	s.last = now
	return settled && !now.Same(loaded)
}

// Every calls work once an interval until ctx ends, and never if the interval is zero.
func Every(ctx context.Context, interval time.Duration, work func()) {
	if interval <= 0 {
		return
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			work()
		}
	}
}
