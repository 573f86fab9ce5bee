package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func scan(r Reader, prefix, from string) (rows []string, err error) {
	err = r.Scan("t", prefix, from, func(key, value string) bool {
		rows = append(rows, key+"="+value)
		return true
	})
	return rows, err
}

// testContract holds for every Store. Each call of open gives the same state.
func testContract(t *testing.T, open func() (Store, error)) {
	s, err := open()
	must(t, err)
	want := func(r Reader, prefix, from string, rows ...string) {
		t.Helper()
		if got, err := scan(r, prefix, from); err != nil || !slices.Equal(got, rows) {
			t.Errorf("scan of %q from %q: %q (%v)", prefix, from, got, err)
		}
	}
	must(t, s.Update(func(tx Tx) error {
		want(tx, "", "")
		must(t, tx.Delete("absent", "a"))
		for _, key := range []string{"b2", "a", "b1", "b3", "c"} {
			must(t, tx.Put("t", key, []byte(key[1:])))
		}
		want(tx, "b", "b2", "b2=2", "b3=3")
		_, err := DeleteWhile(tx, "t", "b", func(key string) bool { return key < "b3" })
		return errors.Join(err, PutJSON(tx, "other", "a", 7))
	}))
	refusal := errors.New("no")
	err = s.Update(func(tx Tx) error { return errors.Join(tx.Delete("t", "a"), tx.Put("t", "d", nil), refusal) })
	if !errors.Is(err, refusal) {
		t.Errorf("the error became %v", err)
	}
	must(t, s.Close())
	s, err = open()
	must(t, err)
	must(t, s.View(func(r Reader) error {
		want(r, "", "", "a=", "b3=3", "c=")
		for key, exists := range map[string]bool{"a": true, "b1": false} {
			if _, found, err := r.Get("t", key); found != exists || err != nil {
				t.Errorf("Get(%s): %v, %v", key, found, err)
			}
		}
		if n, _, err := GetJSON[int](r, "other", "a"); n != 7 || err != nil {
			t.Errorf("GetJSON: %d, %v", n, err)
		}
		return nil
	}))
	must(t, s.Close())
}

func TestEmbedded(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	testContract(t, func() (Store, error) { return Open(dir) })
	if info, err := os.Stat(filepath.Join(dir, FileName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("want a file that only its owner reads: %v, %v", info, err)
	}
}

func TestDamageIsAnError(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"empty":     func([]byte) []byte { return nil },
		"text":      func([]byte) []byte { return []byte("not a store") },
		"one page":  func(file []byte) []byte { return file[:os.Getpagesize()] },
		"truncated": func(file []byte) []byte { return file[:5*os.Getpagesize()] },
		"zeroed":    func(file []byte) []byte { clear(file[2*os.Getpagesize():]); return file },
		"value":     func(file []byte) []byte { return bytes.ReplaceAll(file, []byte("precious"), []byte("previous")) },
		"key":       func(file []byte) []byte { return bytes.ReplaceAll(file, []byte("the key"), []byte("the kez")) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filepath.Join(dir, FileName)
			s, err := Open(dir)
			must(t, err)
			must(t, s.Update(func(tx Tx) error { return tx.Put("t", "the key", bytes.Repeat([]byte("precious"), 20000)) }))
			must(t, s.Close())
			file, err := os.ReadFile(path)
			must(t, err)
			file = damage(file)
			must(t, os.WriteFile(path, file, 0o600))
			if s, err = Open(dir); err == nil {
				err = s.View(func(r Reader) error { _, err := scan(r, "", ""); return err })
				must(t, s.Close())
			}
			if after, _ := os.ReadFile(path); err == nil || !bytes.Equal(after, file) {
				t.Errorf("want an error and the file as it was; got %v", err)
			}
		})
	}
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	s, err := Open(dir)
	must(t, err)
	must(t, s.Update(func(tx Tx) error { return tx.Put(MetaTable, formatKey, []byte("999")) }))
	for _, want := range []string{"another process", "run a newer zonecut", "run a newer zonecut"} {
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
		must(t, s.Close())
	}
}
