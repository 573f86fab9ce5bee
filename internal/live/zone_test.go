package live

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// rig is the zone "z." with its file and store. Semicolons part records in its texts.
type rig struct {
	store.Store
	t            *testing.T
	dir          string
	config       Config
	zone         *Zone
	full, broken atomic.Bool
}

func (r *rig) Serving(*zone.Snapshot) {}
func (r *rig) FileRead(err error)     { r.broken.Store(err != nil) }

func (r *rig) Update(write func(store.Tx) error) error {
	return r.Store.Update(func(tx store.Tx) error {
		if err := write(tx); err != nil || !r.full.Load() {
			return err
		}
		return errors.New("the disk is full")
	})
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func newRig(t *testing.T, records string) *rig {
	t.Parallel()
	r := &rig{t: t, dir: t.TempDir(), config: Config{JournalBytes: 1000}}
	var err error
	r.Store, err = store.Open(r.dir)
	r.must(err)
	r.write(1, records)
	r.restart()
	t.Cleanup(func() { r.must(errors.Join(r.zone.Close(), r.Close())) })
	return r
}

func (r *rig) write(serial uint32, records string) {
	r.config.File = testbed.WriteFile(r.t, r.dir, "db", fmt.Sprintf("$TTL 60\n@ SOA a b %d 2 3 4 5\n%s", serial, strings.ReplaceAll(records, ";", "\n")))
}

func (r *rig) reload() {
	r.t.Helper()
	apply, err := r.zone.Prepare(r.config)
	r.must(err)
	r.must(apply())
}

func (r *rig) restart() {
	r.t.Helper()
	if r.zone != nil {
		r.must(r.zone.Close())
	}
	var err error
	r.zone, err = Open(dnsname.MustParse("z."), r, clog.NewWithPlugin("test"), r)
	r.must(err)
	r.reload()
}

// replacing returns an edit that replaces RRsets by "NAME TYPE [RDATA]".
func replacing(records string) func(*Editor) error {
	return func(e *Editor) error {
		for text := range strings.SplitSeq(records, ";") {
			words := strings.Fields(text)
			set := zone.RRset{Kind: zone.Of(dns.StringToType[words[1]])}
			if len(words) > 2 {
				record, err := dns.NewRR("$ORIGIN z.\n$TTL 60\n" + text)
				if err != nil {
					return err
				}
				rdata, err := wire.Pack(record)
				if err != nil {
					return err
				}
				set = zone.NewRRset(set.Kind, 60, rdata)
			}
			e.Put(dnsname.MustParse(words[0]+".z."), set)
		}
		return nil
	}
}

func (r *rig) served() string {
	var lines []string
	for node := range r.zone.Snapshot().Nodes() {
		for _, record := range node.AppendAll(nil) {
			if record.Header().Rrtype != dns.TypeSOA {
				lines = append(lines, strings.NewReplacer(".z.", "", "\t60\tIN\t", " ", "\tIN\t", " ", "\t", " ").Replace(record.String()))
			}
		}
	}
	return strings.Join(lines, ";")
}

func (r *rig) want(serial uint32, records string) {
	r.t.Helper()
	if got := r.zone.Snapshot().SOA().Serial; got != serial || r.served() != records {
		r.t.Errorf("want %d %s\n got %d %s", serial, records, got, r.served())
	}
}

func TestMergeRules(t *testing.T) {
	const ds, glued = "a DS 1 13 9 00", "a NS n.a;n.a A 127.0.0.1"
	for name, c := range map[string]struct{ file, change, edit, want string }{
		"operator wins":         {"a NS x", "a NS y", "a NS w", "a NS w"},
		"other names stay":      {"a NS x", "a NS y", "a NS x;b NS x", "a NS y;b NS x"},
		"other types stay":      {"a NS x", ds, "a NS w", "a NS w;" + ds},
		"a deletion stays":      {"a NS x;" + ds, "a DS", "a NS x;b NS x;" + ds, "a NS x;b NS x"},
		"only $TTL":             {"a NS x", "a NS y", "$TTL 9;a NS x", "a 9 NS y"},
		"delegation removed":    {"a NS x", glued + ";" + ds + ";a DELEG server-ipv4=127.0.0.1", "b NS x", "b NS x"},
		"delegation now alias":  {"a NS x", ds, "a CNAME x", "a CNAME x"},
		"unused glue goes":      {"a NS x", glued, "a NS w", "a NS w"},
		"shared glue stays":     {"a NS x;b NS n.a", glued, "a NS w;b NS n.a", "a NS w;n.a A 127.0.0.1;b NS n.a"},
		"needed glue returns":   {glued, "a NS y;n.a A", glued + ";a NS w", "a NS n.a;a NS w;n.a A 127.0.0.1"},
		"the file catches up":   {"a NS x", "a NS y", "a NS y;b NS x", "a NS y;b NS x"},
		"alias over child glue": {"a NS x", glued, "a NS x;n.a CNAME x;b NS x", "a NS n.a;n.a CNAME x;b NS x"},
	} {
		for how, take := range map[string]func(*rig){"while up": (*rig).reload, "while down": (*rig).restart} {
			t.Run(name+"/"+how, func(t *testing.T) {
				r := newRig(t, c.file)
				r.must(r.zone.Change(replacing(c.change)))
				r.write(1, c.edit)
				take(r)
				r.want(3, c.want)
				r.restart()
				r.want(3, c.want)
			})
		}
	}
}

func TestSerialRules(t *testing.T) {
	r := newRig(t, "")
	for i, step := range []struct{ written, served uint32 }{{1, 2}, {2, 3}, {100, 100}, {100, 101}, {50, 102}, {1 << 31, 1 << 31}, {1<<32 - 1, 1<<32 - 1}, {1<<32 - 1, 0}} {
		records := fmt.Sprint("a NS n", i)
		r.write(step.written, records)
		r.reload()
		r.want(step.served, records)
		r.write(step.written, records+";;")
		r.reload()
		r.must(r.zone.Change(replacing(records)))
		r.want(step.served, records)
	}
}

func TestIncludesAndBrokenEditsAreWatched(t *testing.T) {
	r := newRig(t, "a NS x")
	r.write(1, "$INCLUDE part")
	r.config.Reload = time.Millisecond
	r.restart()
	if r.want(1, "a NS x"); !r.broken.Load() {
		t.Error("the missing file was not reported")
	}
	for _, records := range []string{"b NS x", "c NS long"} {
		testbed.WriteFile(t, r.dir, "part", records)
		testbed.Eventually(t, func() error {
			if r.served() != records || r.broken.Load() {
				return errors.New("serving " + r.served())
			}
			return nil
		})
	}
}

func TestPublish(t *testing.T) {
	r := newRig(t, "p NS x;t TXT filed")
	records := zone.Empty(r.zone.Origin()).Edit()
	for _, name := range []string{"t.z.", "below.p.z."} {
		records.Put(dnsname.MustParse(name), zone.NewRRset(zone.Of(dns.TypeTXT), 60, "\x03own"))
	}
	if r.zone.Publish("plugin", records.Snapshot()) == nil {
		t.Error("a plugin published without saying so")
	}
	r.config.Published = map[Publisher]*zone.Snapshot{"plugin": nil}
	r.reload()
	r.must(r.zone.Publish("plugin", records.Snapshot()))
	r.write(1, "p NS x;t TXT edited")
	r.restart()
	r.want(2, `p NS x;t TXT "own"`)
	r.config.Published = nil
	r.reload()
	r.want(3, `p NS x;t TXT "edited"`)
}

func TestFailuresChangeNothing(t *testing.T) {
	r := newRig(t, "a NS x")
	r.full.Store(true)
	if r.zone.Change(replacing("a NS y")) == nil {
		t.Error("a change that is not on disk was acknowledged")
	}
	r.want(1, "a NS x")
	r.full.Store(false)

	batch := []*request{
		{edit: replacing("b NS x")},
		{edit: func(e *Editor) error { return errors.Join(replacing("a NS y;b NS y")(e), errors.New("refused")) }},
		{edit: replacing("c NS x")},
	}
	r.zone.writing.Lock()
	r.zone.commitBatch(batch)
	r.zone.writing.Unlock()
	if batch[0].err != nil || batch[1].err == nil || batch[2].err != nil {
		t.Error("outcomes:", batch[0].err, batch[1].err, batch[2].err)
	}
	r.restart()
	r.want(2, "a NS x;b NS x;c NS x")
}

func TestReopenedZoneIsTheSame(t *testing.T) {
	r, random := newRig(t, ""), rand.New(rand.NewPCG(3, 4))
	// Large records fill the journal, so that checkpoints fall due.
	bulk := strings.Repeat(" "+strings.Repeat("x", 250), 200)
	for i := range 150 {
		name := string(rune('a' + random.IntN(4)))
		switch random.IntN(6) {
		case 0:
			r.write(1, fmt.Sprintf("%s NS n%d.a", name, i))
			r.reload()
		case 1:
			before, shared := r.zone.Snapshot(), fmt.Sprint(r.zone.references)
			r.restart()
			if !slices.Equal(slices.Collect(before.Nodes()), slices.Collect(r.zone.Snapshot().Nodes())) || shared != fmt.Sprint(r.zone.references) {
				t.Fatalf("step %d: the reopened zone differs", i)
			}
		default:
			r.must(r.zone.Change(replacing(fmt.Sprintf("%s NS n%d.b;t%[1]s TXT %[2]d%[3]s", name, i, bulk))))
		}
	}
	testbed.Eventually(t, func() error {
		r.must(r.zone.Change(replacing(fmt.Sprint("a NS n", random.Int()))))
		stored := 0
		r.must(r.View(func(reader store.Reader) error {
			return reader.Scan(journalTable, "", "", func(_, entry string) bool { stored += len(entry); return true })
		}))
		if stored > minReplay {
			return fmt.Errorf("the journal has %d octets", stored)
		}
		return nil
	})
}
