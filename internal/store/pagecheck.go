package store

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"math"
	"os"
	"slices"
)

// The layout of a bbolt file, version 2. Numbers are in the machine's byte order.
const (
	headerSize   = 16 // id 8, kind 2, count 2, further pages 4
	elementSize  = 16
	bucketSize   = 16 // root page 8, sequence 8; if the root is 0, the page follows
	branchPage   = 0x01
	leafPage     = 0x02
	headPage     = 0x04
	freelistPage = 0x10
	bucketRow    = 0x01
	noFreelist   = math.MaxUint64

	// Offsets in the two pages that start the file, after their headers.
	rootAt, freelistAt, pagesAt, txAt, sumAt = 16, 32, 40, 48, 56

	maxDepth = 64
)

var native = binary.NativeEndian

// pageCheck proves that a file's pages form the trees that bbolt takes them for.
// bbolt follows them on trust: a bad one can make it recurse without end, panic
// in a goroutine of its own, or hand out a page that is in use.
type pageCheck struct {
	file     *os.File
	pageSize uint64
	taken    []bool
	// buffers has one for each level of the walk.
	buffers [maxDepth][]byte
}

func checkPages(path string, pageSize int) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	c := &pageCheck{file: file, pageSize: uint64(pageSize)}
	head, err := c.latestHead()
	if err != nil {
		return err
	}
	pages := native.Uint64(head[pagesAt:])
	if pages > uint64(info.Size())/c.pageSize {
		return damaged("the file is cut off")
	}
	c.taken = make([]bool, pages)
	if err := c.take(0, 2); err != nil {
		return err
	}
	if err := c.tree(native.Uint64(head[rootAt:]), span{ofTables: true}); err != nil {
		return err
	}
	if id := native.Uint64(head[freelistAt:]); id != noFreelist {
		return c.freelist(id)
	}
	return nil
}

// latestHead wants both heads whole. Each is written within one sector, so no
// crash tears it, and falling back to the other could drop an acknowledged change.
func (c *pageCheck) latestHead() (latest []byte, err error) {
	for id := range uint64(2) {
		page := make([]byte, headerSize+sumAt+8)
		if _, err := c.file.ReadAt(page, int64(id*c.pageSize)); err != nil {
			return nil, err
		}
		if native.Uint64(page) != id || native.Uint16(page[8:]) != headPage { // the checksum leaves these out
			return nil, damaged("page %d is malformed", id)
		}
		head, sum := page[headerSize:], fnv.New64a()
		_, _ = sum.Write(head[:sumAt]) // never fails
		if sum.Sum64() != native.Uint64(head[sumAt:]) {
			return nil, damaged("page %d fails its checksum", id)
		}
		if latest == nil || native.Uint64(head[txAt:]) > native.Uint64(latest[txAt:]) {
			latest = head
		}
	}
	return latest, nil
}

func (c *pageCheck) take(id, count uint64) error {
	if all := uint64(len(c.taken)); id >= all || count > all-id || slices.Contains(c.taken[id:id+count], true) {
		return damaged("page %d is outside the file, or has two uses", id)
	}
	for i := range count {
		c.taken[id+i] = true
	}
	return nil
}

// page reads a page with those that continue it.
func (c *pageCheck) page(id uint64, depth int) ([]byte, error) {
	if depth >= maxDepth {
		return nil, damaged("page %d lies too deep", id)
	}
	if err := c.take(id, 1); err != nil {
		return nil, err
	}
	page, err := c.appendPages(c.buffers[depth][:0], id, 1)
	if err != nil {
		return nil, err
	}
	if native.Uint64(page) != id {
		return nil, damaged("page %d is not the one that was written there", id)
	}
	if further := uint64(native.Uint32(page[12:])); further > 0 {
		if err = c.take(id+1, further); err == nil {
			page, err = c.appendPages(page, id+1, further)
		}
	}
	c.buffers[depth] = page
	return page, err
}

func (c *pageCheck) appendPages(to []byte, id, count uint64) ([]byte, error) {
	start, size := len(to), int(count*c.pageSize)
	to = slices.Grow(to, size)[:start+size]
	_, err := c.file.ReadAt(to[start:], int64(id*c.pageSize))
	return to, err
}

// span is what the pages above say of a page.
type span struct {
	// first is its first key, and all are before limit. Either may be nil.
	first, limit     []byte
	depth            int
	ofTables, inline bool
}

func (c *pageCheck) tree(id uint64, within span) error {
	page, err := c.page(id, within.depth)
	if err != nil {
		return err
	}
	return c.node(id, page, within)
}

type element struct {
	key, value []byte
	flags      uint32
	child      uint64
}

// elements returns what a page of a tree holds, if that is packed as bbolt packs it.
func elements(page []byte) (all []element, branch, ok bool) {
	if len(page) < headerSize {
		return nil, false, false
	}
	kind, count := native.Uint16(page[8:]), uint64(native.Uint16(page[10:]))
	next := headerSize + count*elementSize
	if branch = kind == branchPage; !branch && kind != leafPage || branch && count == 0 || next > uint64(len(page)) {
		return nil, branch, false
	}
	all = make([]element, count)
	for i := range all {
		at := uint64(headerSize + i*elementSize)
		word := func(n uint64) uint64 { return uint64(native.Uint32(page[at+4*n:])) }
		start, keySize, valueSize := word(1), word(2), word(3)
		if branch {
			start, keySize, valueSize, all[i].child = word(0), word(1), 0, native.Uint64(page[at+8:])
		} else {
			all[i].flags = uint32(word(0))
		}
		if at+start != next || keySize == 0 || next+keySize+valueSize > uint64(len(page)) {
			return nil, branch, false
		}
		all[i].key, all[i].value = page[next:][:keySize], page[next+keySize:][:valueSize]
		next += keySize + valueSize
	}
	return all, branch, true
}

func (c *pageCheck) node(id uint64, page []byte, within span) error {
	all, branch, ok := elements(page)
	if !ok || within.inline && (branch || native.Uint64(page) != 0) {
		return damaged("page %d is malformed", id)
	}
	if within.first != nil && (len(all) == 0 || !bytes.Equal(all[0].key, within.first)) {
		return damaged("page %d does not start where the page above it says", id)
	}
	for i, e := range all {
		limit := within.limit
		if i+1 < len(all) {
			limit = all[i+1].key
		}
		var err error
		switch {
		case limit != nil && bytes.Compare(e.key, limit) >= 0:
			err = damaged("the keys of page %d are out of order", id)
		case branch:
			err = c.tree(e.child, span{first: e.key, limit: limit, depth: within.depth + 1, ofTables: within.ofTables})
		case !within.ofTables && e.flags == 0:
		case !within.ofTables || e.flags != bucketRow || len(e.value) < bucketSize:
			err = damaged("page %d mixes rows and tables", id)
		case native.Uint64(e.value) == 0:
			err = c.node(id, e.value[bucketSize:], span{inline: true})
		default:
			err = c.tree(native.Uint64(e.value), span{depth: within.depth + 1})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// freelist checks that no page in use is listed as free.
func (c *pageCheck) freelist(id uint64) error {
	page, err := c.page(id, 0)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(page[10:])), page[headerSize:]
	if count == math.MaxUint16 { // the real count comes first
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(ids)/8) {
		return damaged("its list of free pages is malformed")
	}
	for i := uint64(0); err == nil && i < count; i++ {
		err = c.take(native.Uint64(ids[8*i:]), 1)
	}
	return err
}
