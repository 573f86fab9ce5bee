package store

import (
	"bytes"
	"os"
	"path/filepath"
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
