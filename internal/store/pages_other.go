//go:build !linux

package store

// mapAhead is zero, since some systems would make the file as large.
const mapAhead = 0

func releasePages(uintptr, int64) {}
