package backup

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

var taken = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

type row struct {
	table      store.Table
	key, value string
}

var fewRows = []row{{"a", "\x00\xff", ""}, {"a", "key", "value"}, {"b", "key", strings.Repeat("long", 300)}}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func storeOf(t testing.TB, rows []row) (dir string) {
	dir = t.TempDir()
	must(t, store.Import(dir, func(put store.Put) error {
		for _, r := range rows {
			must(t, put(r.table, r.key, []byte(r.value)))
		}
		return nil
	}))
	return dir
}

func backupOf(t testing.TB, dir string) []byte {
	var file bytes.Buffer
	must(t, store.Read(dir, func(r store.Reader) error { return Write(&file, r, Source{Taken: taken}) }))
	return file.Bytes()
}

func moveTo(dir string, file []byte) error {
	return store.Import(dir, func(put store.Put) error { _, err := Move(bytes.NewReader(file), put); return err })
}

func TestRowsComeBackThroughSeveralBatches(t *testing.T) {
	random, want := rand.NewChaCha8([32]byte{}), slices.Clone(fewRows)
	for i := range 20 {
		value := make([]byte, 512<<10)
		_, _ = random.Read(value[:1000])
		want = append(want, row{"c", fmt.Sprintf("%04d", i), string(value)})
	}
	file, dir := backupOf(t, storeOf(t, want)), t.TempDir()
	if len(file) > 1<<20 {
		t.Errorf("%d bytes are hardly compressed", len(file))
	}
	must(t, moveTo(dir, file))
	var got []row
	summary, err := read(bytes.NewReader(backupOf(t, dir)), func(table store.Table, key string, value []byte) error {
		got = append(got, row{table, key, string(value)})
		return nil
	})
	if err != nil || !slices.Equal(got, want) || summary != (Summary{Header{Source{Taken: taken}, store.Format}, int64(len(want))}) {
		t.Errorf("got %d rows of %d: %+v, %v", len(got), len(want), summary, err)
	}

	if err := moveTo(dir, file); err == nil || !strings.Contains(err.Error(), "never overwritten") {
		t.Errorf("over a store: %v", err)
	}
	dir = t.TempDir()
	err = moveTo(dir, file[:len(file)-1])
	if left, _ := os.ReadDir(dir); !errors.Is(err, ErrNotWhole) || len(left) > 0 {
		t.Errorf("a cut-off backup gave %v, and left %v", err, left)
	}
}

func TestOnlyAWholeBackupPasses(t *testing.T) {
	file := backupOf(t, storeOf(t, fewRows))
	for at := range file {
		if _, err := Verify(bytes.NewReader(file[:at])); err == nil {
			t.Errorf("%d bytes of %d pass", at, len(file))
		}
		changed := bytes.Clone(file)
		changed[at] ^= 1 << (at % 8)
		// A few bits of the compression's framing mean nothing.
		var got []row
		_, err := read(bytes.NewReader(changed), func(table store.Table, key string, value []byte) error {
			got = append(got, row{table, key, string(value)})
			return nil
		})
		if err == nil && !slices.Equal(got, fewRows) {
			t.Errorf("a change of byte %d passes", at)
		}
	}
	if _, err := Verify(bytes.NewReader(slices.Concat(file, file))); !errors.Is(err, ErrNotWhole) {
		t.Errorf("two in one file: %v", err)
	}
}

func TestNewerFormatsAreRefused(t *testing.T) {
	must(t, store.Read(storeOf(t, fewRows), func(r store.Reader) error {
		for _, formats := range [][2]int{{Format + 1, store.Format}, {Format, store.Format + 1}} {
			var file bytes.Buffer
			must(t, write(&file, r, formats[0], Header{Source{Taken: taken}, formats[1]}))
			if _, err := Verify(&file); !errors.Is(err, ErrNewer) {
				t.Errorf("formats %v: %v", formats, err)
			}
		}
		return nil
	}))
}

func TestRestorationsAddUp(t *testing.T) {
	dir := storeOf(t, fewRows)
	for _, step := range []struct {
		age  time.Duration
		want uint64
	}{{-time.Hour, 100_000}, {time.Hour, 560_000}, {10_000 * time.Hour, 560_000 + 1<<30}} {
		file, now := backupOf(t, dir), taken.Add(step.age)
		dir = t.TempDir()
		must(t, store.Import(dir, func(put store.Put) error { _, err := Restore(bytes.NewReader(file), put, now); return err }))
		must(t, store.Read(dir, func(r store.Reader) error {
			last, err := store.LastRestoration(r)
			if last.Serials != step.want || !last.At.Equal(now) {
				t.Errorf("after %s: %+v", step.age, last)
			}
			return err
		}))
	}
}

func FuzzVerify(f *testing.F) {
	f.Add(backupOf(f, storeOf(f, fewRows)))
	f.Fuzz(func(t *testing.T, file []byte) {
		if _, err := Verify(bytes.NewReader(file)); err != nil {
			return
		}
		if _, err := Verify(io.LimitReader(bytes.NewReader(file), int64(len(firstLine(Format))+sha256.Size))); err == nil {
			t.Error("it passes without a checksum")
		}
	})
}
