package etcdstore

import (
	"bytes"
	"errors"
	"io"
	"runtime/metrics"
	"testing"
)

func changesIn(compressed []byte) (plain []byte, err error) {
	r, err := readChanges(bytes.NewReader(compressed))
	defer r.close()
	for err == nil && len(plain) < 1<<20 {
		var c change
		if c, err = r.next(); err == nil {
			plain = c.appendTo(plain)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return plain, err
}

// FuzzEntry reads one input as the changes of an entry, and as a whole entry.
func FuzzEntry(f *testing.F) {
	plain := change{table: "t", key: "gone", deleted: true}.appendTo(change{table: "t", key: "k", value: []byte("v")}.appendTo(nil))
	sound := newEntry(mark{}, "writer", plain)
	f.Add(plain)
	f.Add([]byte(encode(sound) + "\n" + string(sound.changes)))
	f.Add([]byte("p\x01t\x01k\xf0\xff\xff\xff\x07")) // a value that claims 2 GiB
	f.Fuzz(func(t *testing.T, input []byte) {
		if e, err := parseEntry(nil, input); err == nil && e.Blob.Name == "" && checksum(e.changes) != e.Blob.SHA256 {
			t.Fatal("an entry passed without its checksum")
		} else if err != nil && !errors.Is(err, errBroken) {
			t.Fatal(err)
		}
		written := newEntry(mark{}, "writer", input)
		e, err := parseEntry(nil, []byte(encode(written)+"\n"+string(written.changes)))
		if err != nil || e.Mark != written.Mark || !bytes.Equal(e.changes, written.changes) {
			t.Fatalf("%+v reads as %+v, %v", written, e, err)
		}
		allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
		metrics.Read(allocated)
		before := allocated[0].Value.Uint64()
		read, err := changesIn(e.changes)
		if metrics.Read(allocated); allocated[0].Value.Uint64()-before > 256<<20 {
			t.Fatalf("%d octets took %d MiB", len(input), (allocated[0].Value.Uint64()-before)>>20)
		}
		if _, cut := changesIn(compressor().EncodeAll(append(input[:len(input):len(input)], putChange, 1), nil)); err == nil && cut == nil && len(read) < 1<<20 {
			t.Fatal("half a change passes for the end")
		}
		// A length may be written in more octets than it needs.
		if again, err := changesIn(compressor().EncodeAll(read, nil)); err != nil || !bytes.Equal(again, read) || len(read) > len(input) {
			t.Fatalf("%q is read again as %q, %v", read, again, err)
		}
	})
}
