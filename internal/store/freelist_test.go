package store

import "testing"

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
