package store

import "syscall"

// releasePages unmaps the resident pages of a read-only file mapping. They stay
// in the page cache, and come back when they are read. It is only advice.
func releasePages(start uintptr, length int64) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, start, uintptr(length), syscall.MADV_DONTNEED)
}
