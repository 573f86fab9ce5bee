// Package backup writes the rows of a store to a stream, and reads them back.
//
// A backup is a line of text that names its format, and then one Zstandard
// stream. That holds fields, each a varint length and so many bytes: the Header
// as JSON; table, key and value for each row; and an empty field, followed by the
// SHA-256 of the line and of all that came before in the stream.
package backup

import (
	"fmt"
	"time"
)

const (
	// Format is the version of the file that this build writes.
	Format = 1

	magic = "zonecut backup "
	// window and the limits on fields bound the memory that a file can ask for.
	window   = 4 << 20
	maxName  = 32 << 10
	maxValue = 256 << 20
)

func firstLine(format int) string { return fmt.Sprintf("%s%d\n", magic, format) }

// Source says which state a backup is of.
type Source struct {
	// Taken is when the state was last known to be the latest.
	Taken time.Time `json:"taken"`
	// Doubt, unless it is empty, says why a replica may have been behind its fleet.
	Doubt string `json:"doubt,omitempty"`
}

// Header says what a backup holds.
type Header struct {
	Source
	// StoreFormat is the version of the rows: store.Format of the build that wrote them.
	StoreFormat int `json:"store_format"`
}

// Summary describes a whole backup.
type Summary struct {
	Header
	Rows int64 `json:"rows"`
}
