package backup

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/zonecut/zonecut/internal/store"
)

// Write writes the state that r shows.
func Write(to io.Writer, r store.Reader, source Source) error {
	source.Taken = source.Taken.UTC().Truncate(time.Second)
	return write(to, r, Format, Header{source, store.Format})
}

func write(to io.Writer, r store.Reader, format int, header Header) error {
	sum := sha256.New()
	if _, err := io.WriteString(io.MultiWriter(to, sum), firstLine(format)); err != nil {
		return err
	}
	// One goroutine leaves the other cores to queries.
	packed, err := zstd.NewWriter(to, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(window))
	if err != nil {
		return err
	}
	out := fieldWriter{bufio.NewWriterSize(io.MultiWriter(packed, sum), 64<<10)}
	text, err := json.Marshal(header)
	if err == nil {
		err = out.fields(string(text))
	}
	if err == nil {
		err = out.rows(r)
	}
	if err == nil {
		err = errors.Join(out.fields(""), out.Flush())
	}
	if err == nil {
		_, err = packed.Write(sum.Sum(nil))
	}
	if err != nil {
		return err
	}
	return packed.Close()
}

type fieldWriter struct{ *bufio.Writer }

func (w fieldWriter) fields(all ...string) (err error) {
	for _, field := range all {
		_, _ = w.Write(binary.AppendUvarint(w.AvailableBuffer(), uint64(len(field)))) // the error stays
		_, err = w.WriteString(field)
	}
	return err
}

func (w fieldWriter) rows(r store.Reader) error {
	tables, err := r.Tables()
	if err != nil {
		return err
	}
	for _, table := range tables {
		if table == store.MetaTable {
			continue
		}
		var failure error
		err := r.Scan(table, "", "", func(key, value string) bool {
			if len(key) > maxName || len(value) > maxValue {
				failure = fmt.Errorf("a row of the %q table is larger than a backup can hold", table)
			} else {
				failure = w.fields(string(table), key, value)
			}
			return failure == nil
		})
		if err = errors.Join(err, failure); err != nil {
			return err
		}
	}
	return nil
}
