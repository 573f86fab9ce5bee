package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/zonecut/zonecut/internal/store"
)

var (
	// ErrNotWhole is the error for a backup that is cut off or damaged.
	ErrNotWhole = errors.New("the backup is cut off or damaged")
	// ErrNewer is the error for a backup that only a later version can use.
	ErrNewer = errors.New("run a newer zonecut")

	errNoBackup = errors.New("it is not a zonecut backup")
)

// Verify reads a backup to its end.
func Verify(from io.Reader) (Summary, error) {
	return read(from, func(store.Table, string, []byte) error { return nil })
}

// Begins reports whether a file starts as a backup of any format does.
func Begins(file io.Reader) bool {
	err := checkFirstLine(bufio.NewReader(file))
	return err == nil || errors.Is(err, ErrNewer)
}

// read hands on each row as it comes, so none counts unless it returns nil.
func read(from io.Reader, put store.Put) (summary Summary, err error) {
	raw := bufio.NewReader(from)
	if err := checkFirstLine(raw); err != nil {
		return summary, err
	}
	unpacked, err := zstd.NewReader(raw, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window))
	if err != nil {
		return summary, err
	}
	defer unpacked.Close()
	in := &fieldReader{from: bufio.NewReaderSize(unpacked, 64<<10), sum: sha256.New()}
	_, _ = io.WriteString(in.sum, firstLine(Format)) // never fails
	if text := in.field(maxName); in.err == nil {
		in.err = json.Unmarshal(text, &summary.Header)
	}
	if in.err == nil && summary.StoreFormat > store.Format {
		return summary, fmt.Errorf("its rows have store format %d, and this build reads up to %d: %w", summary.StoreFormat, store.Format, ErrNewer)
	}
	for {
		table := store.Table(in.field(maxName))
		if table == "" {
			return summary, in.end()
		}
		key := string(in.field(maxName))
		if value := in.field(maxValue); in.err == nil {
			if err := put(table, key, value); err != nil {
				return summary, err
			}
			summary.Rows++
		}
	}
}

func checkFirstLine(raw *bufio.Reader) error {
	line, err := raw.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return err
	}
	format, err := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(string(line), magic)))
	switch {
	case err != nil || format < 1 || string(line) != firstLine(format):
		return errNoBackup
	case format > Format:
		return fmt.Errorf("it has backup format %d, and this build reads up to %d: %w", format, Format, ErrNewer)
	}
	return nil
}

// fieldReader yields empty fields from its first error on.
type fieldReader struct {
	from   *bufio.Reader
	sum    hash.Hash
	buffer bytes.Buffer
	err    error
}

// field returns bytes that are good until the next call.
func (r *fieldReader) field(limit uint64) []byte {
	var size uint64
	if r.err == nil {
		size, r.err = binary.ReadUvarint(r.from)
	}
	if r.err == nil && size > limit {
		r.err = fmt.Errorf("a field of %d bytes is over the limit of %d", size, limit)
	}
	if r.buffer.Reset(); r.err == nil {
		_, r.err = io.CopyN(&r.buffer, r.from, int64(size)) // a false size allocates nothing
	}
	if r.err != nil {
		return nil
	}
	_, _ = r.sum.Write(binary.AppendUvarint(nil, size)) // never fails
	_, _ = r.sum.Write(r.buffer.Bytes())
	return r.buffer.Bytes()
}

// end checks that the checksum follows, and nothing else.
func (r *fieldReader) end() error {
	var rest []byte
	if r.err == nil {
		rest, r.err = io.ReadAll(io.LimitReader(r.from, sha256.Size+1))
	}
	switch {
	case errors.Is(r.err, io.EOF), errors.Is(r.err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: it ends too early", ErrNotWhole)
	case r.err != nil:
		return fmt.Errorf("%w: %w", ErrNotWhole, r.err)
	case !bytes.Equal(rest, r.sum.Sum(nil)):
		return fmt.Errorf("%w: it fails its checksum", ErrNotWhole)
	}
	return nil
}
