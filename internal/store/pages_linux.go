package store

import (
	"strconv"
	"syscall"
)

// mapAhead is how much address space a file gets at once: 64 GiB, or 256 MiB with
// 32 bits. A writer that outgrows it must wait for all readers, a backup among them.
const mapAhead = 1 << (20 + strconv.IntSize/4)

// releasePages unmaps the resident pages of a read-only file mapping. They stay
// in the page cache, and come back when they are read. It is only advice.
func releasePages(start uintptr, length int64) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, start, uintptr(length), syscall.MADV_DONTNEED)
}
