package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

type place struct {
	table Table
	key   string
}

func allRows(s Store) (map[place]string, error) {
	rows := map[place]string{}
	return rows, s.View(func(r Reader) error {
		tables, err := r.Tables()
		for _, table := range tables {
			err = errors.Join(err, r.Scan(table, "", "", func(key, value string) bool {
				rows[place{table, key}] = value
				return true
			}))
		}
		return err
	})
}

// churn puts and deletes rows of many sizes, in the store and in rows.
func churn(s Store, random *rand.Rand, rows map[place]string, count int) error {
	return s.Update(func(tx Tx) (err error) {
		for i := 0; err == nil && i < count; i++ {
			table := random.IntN(4)
			at := place{Table(fmt.Sprint("table", table)), fmt.Sprintf("row%04d", random.IntN([]int{3, 30, 300, 1500}[table]))}
			if random.IntN(3) == 0 {
				delete(rows, at)
				err = tx.Delete(at.table, at.key)
				continue
			}
			rows[at] = strings.Repeat(fmt.Sprint(random.IntN(10)), random.IntN([]int{20, 9000, 200, 40}[table]))
			err = tx.Put(at.table, at.key, []byte(rows[at]))
		}
		return err
	})
}

// usedFile returns a file that has seen some life, an earlier state of it, and its rows.
func usedFile(t *testing.T, listsFreePages bool) (file, earlier []byte, rows map[place]string) {
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	s, err := Open(dir)
	must(t, err)
	rows, err = allRows(s)
	must(t, err)
	for range 8 {
		earlier, err = os.ReadFile(filepath.Join(dir, FileName))
		must(t, err)
		must(t, churn(s, random, rows, 400))
	}
	if db := s.(*embedded).db; !listsFreePages {
		db.NoFreelistSync = true
		tx, err := db.Begin(true)
		must(t, err)
		must(t, tx.Commit())
	}
	must(t, s.Close())
	file, err = os.ReadFile(filepath.Join(dir, FileName))
	must(t, err)
	return file, earlier, rows
}

// corrupt does to a file what disks, memory and careless copies do.
func corrupt(random *rand.Rand, file, earlier []byte) []byte {
	size := os.Getpagesize()
	pageOf := func(file []byte) []byte { return file[random.IntN(len(file)/size)*size:][:size] }
	page := pageOf(file)
	switch random.IntN(10) {
	case 0:
		file[random.IntN(len(file))] ^= 1 << random.IntN(8)
	case 1:
		page[random.IntN(headerSize)] ^= 1 << random.IntN(8)
	case 2:
		page[random.IntN(128)] = byte(random.Uint32())
	case 3:
		page[10]-- // its count
	case 4:
		native.PutUint64(page[headerSize+8*random.IntN(6):], uint64(random.IntN(len(file)/size)))
	case 5:
		clear(page[random.IntN(size/512)*512:])
	case 6:
		copy(page[8*random.IntN(2):], pageOf(file)[8:])
	case 7: // a write that was lost; at the start of the file, that is a whole and earlier state
		at := (2 + random.IntN(len(earlier)/size-2)) * size
		copy(file[at:], earlier[at:at+size])
	case 8:
		name := fmt.Appendf(nil, "table%d", random.IntN(4))
		return bytes.ReplaceAll(file, name, append(name[:5:5], name[5]+byte(1+random.IntN(4))))
	case 9:
		return file[:random.IntN(len(file))]
	}
	return file
}

// Damage is refused and left as it is, or it hit nothing: then every row is
// there, and stays there through more writes.
func TestSeededDamage(t *testing.T) {
	t.Parallel()
	rounds := uint64(100)
	if os.Getenv("ZONECUT_HARDEN") == "1" {
		rounds = 1500
	}
	for _, listsFreePages := range []bool{true, false} {
		sound, earlier, want := usedFile(t, listsFreePages)
		path, refused := filepath.Join(t.TempDir(), FileName), uint64(0)
		for seed := range rounds {
			random := rand.New(rand.NewPCG(seed, 0))
			file := corrupt(random, bytes.Clone(sound), earlier)
			must(t, os.WriteFile(path, file, 0o600))
			s, err := OpenFile(path)
			if err != nil {
				refused++
				if after, _ := os.ReadFile(path); !errors.Is(err, ErrDamaged) || !bytes.Equal(after, file) {
					t.Fatalf("seed %d: want ErrDamaged and the file as it was; got %v", seed, err)
				}
				continue
			}
			s.(*embedded).db.NoSync = true
			rows := maps.Clone(want)
			err = errors.Join(churn(s, random, rows, 100), churn(s, random, rows, 100), s.Close())
			if err == nil {
				s, err = OpenFile(path)
			}
			if err != nil {
				t.Fatalf("seed %d: it opened, and then: %v", seed, err)
			}
			if got, err := allRows(s); err != nil || !maps.Equal(got, rows) {
				t.Fatalf("seed %d: it opened with other rows (%v)", seed, err)
			}
			must(t, s.Close())
		}
		t.Logf("%d of %d were refused", refused, rounds)
		if refused < rounds/4 || refused == rounds {
			t.Error("the damage should often hit, and sometimes miss")
		}
	}
}

// The check must take whatever bbolt writes, also as trees shrink.
func TestSoundFilesPassTheCheck(t *testing.T) {
	t.Parallel()
	dir, random, rows := t.TempDir(), rand.New(rand.NewPCG(3, 4)), map[place]string{}
	for round := range 60 {
		s, err := Open(dir)
		must(t, err)
		s.(*embedded).db.NoSync = true
		must(t, churn(s, random, rows, random.IntN(3000)))
		must(t, s.Update(func(tx Tx) error {
			_, err := DeleteWhile(tx, Table(fmt.Sprint("table", round%4)), "row000"[:3+random.IntN(4)], func(string) bool { return random.IntN(500) > 0 })
			return err
		}))
		must(t, s.Close())
	}
}

func TestDamageWhileOpenIsAnError(t *testing.T) {
	for _, listsFreePages := range []bool{true, false} {
		sound, _, rows := usedFile(t, listsFreePages)
		path := filepath.Join(t.TempDir(), FileName)
		for name, damage := range map[string]func() error{
			"cut off": func() error { return os.Truncate(path, int64(2*os.Getpagesize())) },
			"zeroed": func() error {
				return errors.Join(os.Truncate(path, int64(2*os.Getpagesize())), os.Truncate(path, int64(len(sound))))
			},
		} {
			must(t, os.WriteFile(path, sound, 0o600))
			s, err := OpenFile(path)
			must(t, err)
			must(t, damage())
			reads, writes := FailedReads(), FailedWrites()
			_, err = allRows(s)
			for _, err := range []error{err, churn(s, rand.New(rand.NewPCG(0, 0)), rows, 10)} {
				if !errors.Is(err, ErrDamaged) {
					t.Errorf("%s: %v", name, err)
				}
			}
			if FailedReads() != reads+1 || FailedWrites() != writes+1 {
				t.Errorf("%s: the failures were not counted", name)
			}
			must(t, s.Close())
		}
	}
}

func TestNothingIsWrittenToARemovedFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s, err := Open(dir)
	must(t, err)
	must(t, os.Remove(filepath.Join(dir, FileName)))
	if err := s.Update(func(tx Tx) error { return tx.Put("t", "key", nil) }); err == nil || !strings.Contains(err.Error(), "removed") {
		t.Errorf("got %v", err)
	}
	must(t, s.Close())
}

func TestAWriteInDoubtIsNotRead(t *testing.T) {
	t.Parallel()
	s, err := Open(t.TempDir())
	must(t, err)
	must(t, s.Update(func(tx Tx) error { return tx.Put("t", "receipt", nil) }))
	_ = s.(*embedded).doubt(syscall.EIO)
	for _, err := range []error{
		s.View(func(Reader) error { return nil }), s.Update(func(tx Tx) error { return tx.Put("t", "next", nil) }),
	} {
		if !errors.Is(err, ErrUncertain) || !errors.Is(err, syscall.EIO) {
			t.Errorf("got %v", err)
		}
	}
	must(t, s.Close())
}

func TestAReaderHoldsUpNoWriter(t *testing.T) {
	if mapAhead == 0 {
		t.Skip("here a writer waits for readers when the file grows")
	}
	t.Parallel()
	s, err := Open(t.TempDir())
	must(t, err)
	must(t, s.View(func(Reader) error {
		written := make(chan error, 1)
		go func() { written <- s.Update(func(tx Tx) error { return tx.Put("t", "key", make([]byte, 4<<20)) }) }()
		select {
		case err := <-written:
			return err
		case <-time.After(time.Minute):
			return errors.New("the writer waits")
		}
	}))
	must(t, s.Close())
}
