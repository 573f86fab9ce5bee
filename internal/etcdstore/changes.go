package etcdstore

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
	bolt "go.etcd.io/bbolt"

	"github.com/zonecut/zonecut/internal/store"
)

// change is a put or a delete. Entries and snapshots are both sequences of
// changes, compressed with Zstandard.
type change struct {
	table   store.Table
	key     string
	value   []byte
	deleted bool
}

const (
	putChange    = 'p'
	deleteChange = 'd'
)

func (c change) appendTo(data []byte) []byte {
	kind := byte(putChange)
	if c.deleted {
		kind = deleteChange
	}
	data = append(binary.AppendUvarint(append(data, kind), uint64(len(c.table))), c.table...)
	data = append(binary.AppendUvarint(data, uint64(len(c.key))), c.key...)
	return append(binary.AppendUvarint(data, uint64(len(c.value))), c.value...)
}

func (c change) apply(tx store.Tx) error {
	if c.deleted {
		return tx.Delete(c.table, c.key)
	}
	return tx.Put(c.table, c.key, c.value)
}

func newCompressor(w io.Writer) *zstd.Encoder {
	encoder, _ := zstd.NewWriter(w, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20)) // the options are valid
	return encoder
}

var (
	compressor = sync.OnceValue(func() *zstd.Encoder { return newCompressor(nil) })
	readers    = sync.Pool{New: func() any {
		decoder, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1)) // the option is valid
		return &changeReader{decoder: decoder, plain: bufio.NewReader(nil)}
	}}
)

type changeReader struct {
	decoder *zstd.Decoder
	plain   *bufio.Reader
	buffer  bytes.Buffer
}

func readChanges(compressed io.Reader) (*changeReader, error) {
	r := readers.Get().(*changeReader)
	r.plain.Reset(r.decoder)
	// The wrapper keeps the decoder from unpacking a whole buffer at once.
	return r, r.decoder.Reset(struct{ io.Reader }{compressed})
}

func (r *changeReader) close() {
	r.buffer = bytes.Buffer{}
	_ = r.decoder.Reset(nil) // it only lets go of the source
	readers.Put(r)
}

// next returns a change whose value holds until the next call, or io.EOF.
func (r *changeReader) next() (change, error) {
	kind, err := r.plain.ReadByte()
	if err != nil {
		return change{}, err
	}
	if kind != putChange && kind != deleteChange {
		return change{}, broken("it holds a change of an unknown kind")
	}
	field := func(limit uint64) []byte {
		var size uint64
		if err == nil {
			size, err = binary.ReadUvarint(r.plain)
		}
		if err == nil && size > limit {
			err = broken("it holds a change of an impossible size")
		}
		if err != nil {
			return nil
		}
		r.buffer.Reset()
		_, err = io.CopyN(&r.buffer, r.plain, int64(size)) // a false size allocates nothing
		return r.buffer.Bytes()
	}
	c := change{deleted: kind == deleteChange}
	c.table = store.Table(field(bolt.MaxKeySize))
	c.key = string(field(bolt.MaxKeySize))
	c.value = field(bolt.MaxValueSize)
	if errors.Is(err, io.EOF) {
		err = broken("it holds half a change")
	}
	return c, err
}

// storable tells whether a copy can hold the key.
func storable(table store.Table, key string) bool {
	return table != "" && table != ownTable && len(table) <= bolt.MaxKeySize && key != "" && len(key) <= bolt.MaxKeySize
}
