// Package zonefile reads zone files (RFC 1035 section 5) as people save them.
//
// It streams: memory does not grow with the file. Every record that it emits is
// of class IN and a data type, and its canonical RDATA survives wire.Unpack and
// wire.Pack unchanged. Every failure is an *Error. Rules that span records, such
// as repeats, names outside the zone and the SOA, are left to the caller.
package zonefile

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// Position is a place in a file. Line 0 stands for the file as a whole.
type Position struct {
	File string
	Line int
}

// String returns file:line.
func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Record is one record, and the line on which it starts.
type Record struct {
	Name  dnsname.Name
	Type  uint16
	TTL   uint32
	Rdata wire.Rdata
	At    Position
}

// Source is a file that a zone was read from.
type Source struct {
	Path string
	// Digest is the SHA-256 of the raw bytes; zero if they could not be read.
	Digest [sha256.Size]byte
}

// Error is a failure and its place.
type Error struct {
	At  Position
	Err error
}

func (e *Error) Error() string { return fmt.Sprintf("%s: %v", e.At, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// Read passes each record of the file at path to emit, in order, and stops at
// the first error, emit's included.
//
// It returns path and the files that it includes, each once. After an error
// those are the files tried so far: a cure has to change one of them.
func Read(path string, origin dnsname.Name, emit func(Record) error) ([]Source, error) {
	return ReadThrough(path, origin, io.Discard, emit)
}

// ReadThrough is Read that also writes the files' bytes to tap as it goes.
func ReadThrough(path string, origin dnsname.Name, tap io.Writer, emit func(Record) error) ([]Source, error) {
	p := newParser(origin, emit)
	p.seen, p.tap = map[string]bool{}, tap
	err := p.readFile(path, Position{File: path})
	return p.sources, err
}

// Parse is Read for text that is no file, and so may not use $INCLUDE. Name
// stands for the file in positions.
func Parse(r io.Reader, name string, origin dnsname.Name, emit func(Record) error) error {
	return newParser(origin, emit).parse(r, name)
}

// readFile parses the file at path. A failure to open it is reported at from.
func (p *parser) readFile(path string, from Position) error {
	index, first := len(p.sources), !p.seen[path]
	if first {
		p.seen[path] = true
		p.sources = append(p.sources, Source{Path: path})
	}
	info, err := os.Stat(path)
	if err == nil {
		err = p.mayOpen(path, info)
	}
	if err != nil {
		return &Error{from, err}
	}
	file, err := os.Open(path)
	if err != nil {
		return &Error{from, err}
	}
	defer file.Close()

	hash := sha256.New()
	p.open = append(p.open, info)
	err = p.parse(io.TeeReader(file, io.MultiWriter(hash, p.tap)), path)
	p.open = p.open[:len(p.open)-1]

	// The digest of a broken file covers all of it too, so that a watcher can
	// tell when it has been edited.
	whole := err == nil
	if !whole && info.Mode().IsRegular() {
		_, readErr := io.Copy(hash, file)
		whole = readErr == nil
	}
	if first && whole {
		hash.Sum(p.sources[index].Digest[:0])
	}
	return err
}

func (p *parser) mayOpen(path string, info os.FileInfo) error {
	switch {
	case info.IsDir():
		return errors.New("a directory is not a zone file")
	case len(p.open) > 0 && !info.Mode().IsRegular():
		return fmt.Errorf("%q is not a regular file", path)
	case slices.ContainsFunc(p.open, func(open os.FileInfo) bool { return os.SameFile(open, info) }):
		return fmt.Errorf("%q includes itself", path)
	}
	return nil
}
