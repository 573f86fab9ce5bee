package store

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestLongFreelistIsRebuiltOnOpen(t *testing.T) {
	dir := t.TempDir()
	opened, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	for _, value := range [][]byte{make([]byte, 64<<20), nil, nil, nil, []byte("last")} {
		if err := opened.Update(func(tx Tx) error { return tx.Put("table", "key", value) }); err != nil {
			t.Fatal(err)
		}
	}
	if !opened.(*embedded).db.NoFreelistSync {
		t.Error("each commit writes the long freelist")
	}
	if err := opened.Close(); err != nil {
		t.Fatal(err)
	}
	if opened, err = Open(dir); err != nil {
		t.Fatal(err)
	}
	if free := opened.(*embedded).db.Stats().FreePageN; free <= longFreelist {
		t.Errorf("only %d pages are known to be free", free)
	}
	if err := opened.Close(); err != nil {
		t.Error(err)
	}
}

// Without a stored freelist, bbolt walks the file in a goroutine of its own.
func TestDamageWithoutAFreelistIsAnError(t *testing.T) {
	page := os.Getpagesize()
	dir := t.TempDir()
	path := filepath.Join(dir, FileName)
	opened, err := Open(dir)
	must(t, err)
	for _, value := range [][]byte{make([]byte, 2*longFreelist*page), nil, nil, nil} {
		must(t, opened.Update(func(tx Tx) error { return tx.Put("big", "key", value) }))
	}
	must(t, opened.Update(func(tx Tx) (err error) {
		for i := 0; err == nil && i < 2000; i++ {
			err = tx.Put("table", fmt.Sprintf("row%04d", i), make([]byte, 100))
		}
		return err
	}))
	if !opened.(*embedded).db.NoFreelistSync {
		t.Fatal("the freelist was stored")
	}
	must(t, opened.Close())
	sound, err := os.ReadFile(path)
	must(t, err)
	// Only a branch page has keys with no value between them.
	branch := regexp.MustCompile(`row\d{4}row\d{4}`).FindIndex(sound)[0]
	leaf := bytes.Index(sound, []byte("row1001\x00"))

	for name, damage := range map[string]func([]byte) []byte{
		"truncated":   func(file []byte) []byte { return file[:5*page] },
		"zeroed leaf": func(file []byte) []byte { clear(file[leaf/page*page:][:page]); return file },
		"leaf key":    func(file []byte) []byte { file[leaf] = 'a'; return file },
		"branch key":  func(file []byte) []byte { file[branch+len("row0000")] = 'z'; return file },
	} {
		dir, file := t.TempDir(), damage(bytes.Clone(sound))
		path := filepath.Join(dir, FileName)
		must(t, os.WriteFile(path, file, 0o600))
		_, err := Open(dir)
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "damaged") || !bytes.Equal(after, file) {
			t.Errorf("%s: want an error and the file as it was; got %v", name, err)
		}
	}
}
