package etcdstore

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

// scene is a prefix whose replica has stopped after counting to 3. It was saved at 1.
type scene struct {
	*testing.T
	config Config
	etcd   *clientv3.Client
	saved  *clientv3.GetResponse
}

func newScene(t *testing.T, endpoints []string) scene {
	c := scene{T: t, config: configFor(t, "a", endpoints...)}
	c.config.Prefix = t.Name() + "/"
	r, err := c.config.dial(testbed.Patience)
	must(t, err)
	t.Cleanup(r.close)
	s := start(t, c.config, patient)
	must(t, s.UpdateUnfenced(count))
	c.etcd = r.members[0].client
	c.saved, err = r.get(t.Context(), r.prefix, clientv3.WithPrefix())
	must(t, err)
	must(t, s.UpdateUnfenced(count))
	must(t, s.UpdateUnfenced(count))
	must(t, s.Close())
	return c
}

func (c scene) remove(prefix string) {
	_, err := c.etcd.Delete(c.Context(), c.config.Prefix+prefix, clientv3.WithPrefix())
	must(c, err)
}

func (c scene) put(key, value string) {
	_, err := c.etcd.Put(c.Context(), key, value)
	must(c, err)
}

func (c scene) rewind() {
	c.remove("")
	for _, kv := range c.saved.Kvs {
		c.put(string(kv.Key), string(kv.Value))
	}
}

func (c scene) newcomer() Config {
	config := c.config
	config.Dir = c.TempDir()
	return config
}

func (c scene) write(entries int) {
	s := start(c, c.newcomer(), patient)
	for range entries {
		must(c, s.UpdateUnfenced(put("k", "other")))
	}
}

func TestACopyIsNotGivenUp(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	for name, test := range map[string]struct {
		change func(scene)
		want   string
	}{
		"emptied":       {func(c scene) { c.remove("") }, "holds no store"},
		"replaced":      {func(c scene) { c.remove(""); c.write(5) }, "another store"},
		"rewound":       {scene.rewind, "gone back to transaction 1"},
		"forked, level": {func(c scene) { c.rewind(); c.write(2) }, "another history"},
		"forked, ahead": {func(c scene) { c.rewind(); c.write(5) }, "another history"},
		"forked, trimmed": {func(c scene) {
			c.rewind()
			c.write(5)
			s := start(c, c.newcomer(), eager(patient))
			lead(c, s, nil)
			snapshotNow(c, s)
		}, "another history"},
		"newer": {func(c scene) { c.put(c.config.Prefix+labelKey, `{"format":999}`) }, "run a newer zonecut"},
	} {
		t.Run(name, func(t *testing.T) {
			c := newScene(t, endpoints)
			test.change(c)
			_, err := open(c.config, patient)
			wantError(t, err, errForeign, test.want)
			must(t, ReadCopy(c.config.Dir, func(r store.Reader) error {
				got, _, err := r.Get("t", "count")
				if tables, _ := r.Tables(); got != "3" || len(tables) != 2 {
					t.Errorf("the copy has the count %q and the tables %q", got, tables)
				}
				return err
			}))
		})
	}
}

func TestDamageInEtcd(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	flip := func(prefix string) func(scene) {
		return func(c scene) {
			must(c, start(c, c.newcomer(), patient).UpdateUnfenced(put("k", noise(1, 2*partSize))))
			response, err := c.etcd.Get(c.Context(), c.config.Prefix+prefix, clientv3.WithPrefix())
			must(c, err)
			kv := response.Kvs[0]
			kv.Value[len(kv.Value)-1]++
			c.put(string(kv.Key), string(kv.Value))
		}
	}
	for name, damage := range map[string]func(scene){
		"entry":       flip(logKeys),
		"part":        flip(partKeys + "log/"),
		"no entry":    func(c scene) { c.remove(logKeys + store.NumberKey(2)) },
		"no snapshot": func(c scene) { c.remove(partKeys) },
		"no head":     func(c scene) { c.remove(headKey) },
		"no state":    func(c scene) { c.remove(stateKeys) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newScene(t, endpoints)
			damage(c)
			config := c.newcomer()
			_, err := open(config, patient)
			wantError(t, err, errBroken, "restore a backup")
			if left, _ := os.ReadDir(config.Dir); len(left) > 0 {
				t.Errorf("the state folder holds %v", left)
			}
		})
	}
}

func TestEtcdIsRestoredUnderALeader(t *testing.T) {
	t.Parallel()
	etcd := testbed.StartEtcd(t, 1)
	member, saved := etcd.Members[0], t.TempDir()
	s := start(t, configFor(t, "a", member.Addr), patient)
	term := lead(t, s, nil)
	member.Kill()
	must(t, os.CopyFS(saved, os.DirFS(member.DataDir)))
	member.Restart()
	must(t, s.Update(count))
	member.Kill()
	must(t, os.RemoveAll(member.DataDir))
	must(t, os.CopyFS(member.DataDir, os.DirFS(saved)))
	member.Restart()
	awaitTrouble(t, s, "gone back to transaction 1")
	receive(t, term.Done())
	wantError(t, s.Update(count), store.ErrNotLeader, "remove the copy")
	wantError(t, s.UpdateUnfenced(count), nil, "remove the copy")
	awaitNoKeys(t, s, candidateKeys)
	if got := get(t, s, "count"); got != "1" || keysUnder(t, s, logKeys) != 1 {
		t.Errorf("the count is %q, or etcd was written to", got)
	}
}

func TestADamagedCopyIsRebuilt(t *testing.T) {
	t.Parallel()
	config := configFor(t, "a", testbed.StartEtcd(t, 1).Endpoints()...)
	precious := strings.Repeat("precious", 1000)
	damage := func() {
		path := filepath.Join(config.Dir, CopyName)
		data, err := os.ReadFile(path)
		must(t, err)
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		must(t, err)
		defer file.Close()
		_, err = file.Write(bytes.ReplaceAll(data, []byte("precious"), []byte("previous")))
		must(t, err)
	}
	s := start(t, config, patient)
	must(t, s.UpdateUnfenced(put("k", precious)))
	must(t, s.Close())
	damage()
	empty := config
	empty.Prefix = "/empty"
	_, err := open(empty, patient)
	wantError(t, err, store.ErrDamaged, "holds no store")

	s = start(t, config, patient)
	terms, _ := campaign(t, s, nil)
	term := receive(t, terms)
	if s.View(func(r store.Reader) error {
		return r.Scan("t", "", "", func(string, string) bool { panic("the caller's own") })
	}) == nil || get(t, s, "k") != precious || term.Err() != nil {
		t.Fatal("the copy is not sound, or a caller's fault counts as damage")
	}
	calls, call := signal()
	s.Watch("t", "other", call)
	damage()
	wantError(t, s.View(func(r store.Reader) error { _, _, err := r.Get("t", "k"); return err }), store.ErrDamaged, "")
	receive(t, calls)
	receive(t, terms)
	must(t, s.Update(count))
	if get(t, s, "k") != precious {
		t.Error("the value is not back")
	}
}

func TestARemovedCopyIsRebuilt(t *testing.T) {
	t.Parallel()
	endpoints := testbed.StartEtcd(t, 1).Endpoints()
	config := configFor(t, "a", endpoints...)
	s, other := start(t, config, patient), start(t, configFor(t, "b", endpoints...), patient)
	path := filepath.Join(config.Dir, CopyName)
	must(t, os.Remove(path))
	must(t, other.UpdateUnfenced(put("k", "later")))
	testbed.Eventually(t, func() error {
		if got := get(t, s, "k"); got != "later" {
			return fmt.Errorf("the value is %q", got)
		}
		return present(path)
	})
}

func TestRunsTellALagFromAFork(t *testing.T) {
	db, err := store.Open(t.TempDir())
	must(t, err)
	defer db.Close()
	must(t, db.Update(func(tx store.Tx) (err error) {
		var at bookmark
		for position := uint64(1); position <= 2*(keptRuns+2) && err == nil; position++ {
			run := (position + 1) / 2
			at, err = at.advance(tx, mark{Position: position, Run: run, Writer: store.NumberKey(run)})
		}
		for old, want := range map[mark]bool{
			{Position: 6, Run: 3, Writer: store.NumberKey(3)}: true,
			{Position: 7, Run: 3, Writer: store.NumberKey(3)}: false,
			{Position: 6, Run: 3, Writer: "another"}:          false,
			{Position: 4, Run: 2, Writer: "forgotten"}:        true,
			at.Mark: true,
		} {
			if got, err := passedThrough(tx, at.Mark, old); got != want || err != nil {
				t.Errorf("%+v: %v, %v", old, got, err)
			}
		}
		if _, kept, _ := tx.Get(ownTable, runKey(2)); kept {
			t.Error("old runs are kept")
		}
		return err
	}))
}
