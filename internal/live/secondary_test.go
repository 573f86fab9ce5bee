package live

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/xfr"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

var copyOrigin = dnsname.MustParse("example.")

// copyRig is a secondary without primaries, which the test feeds itself.
type copyRig struct {
	replica
	store.Store
	t       testing.TB
	wanted  Config
	writes  atomic.Int32
	failing atomic.Bool
}

func newCopyRig(t testing.TB, config Config) *copyRig {
	state, err := store.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	config.JournalBytes = 1 << 20
	r := &copyRig{Store: state, t: t, wanted: config}
	t.Cleanup(func() { r.must(errors.Join(r.Zone.Close(), state.Close())) })
	r.restart()
	return r
}

func (r *copyRig) Update(write func(store.Tx) error) error {
	if r.writes.Add(1); r.failing.Load() {
		return errors.New("the disk is full")
	}
	return r.Store.Update(write)
}

func (*copyRig) Close() error           { return nil }
func (*copyRig) FileRead(error)         {}
func (*copyRig) Serving(*zone.Snapshot) {}

func (r *copyRig) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *copyRig) restart() {
	r.t.Helper()
	if r.Zone != nil {
		r.must(r.Zone.Close())
	}
	opened, err := Open(copyOrigin, r, clog.NewWithPlugin("test"), r)
	r.must(err)
	r.replica = replica{opened, r.t.Context()}
	apply, err := r.Prepare(r.wanted)
	r.must(err)
	r.must(apply())
}

func (r *copyRig) take(transfer *xfr.Transfer) error {
	return r.Take(transfer, time.Now().Add(16*time.Hour))
}

func copyRecord(text string) xfr.Record {
	record, err := dns.NewRR("$ORIGIN example.\n$TTL 60\n" + text)
	if err != nil {
		panic(err)
	}
	return recordOf(record)
}

func recordOf(record dns.RR) xfr.Record {
	rdata, _ := wire.Pack(record)
	return xfr.Record{Name: dnsname.MustParse(record.Header().Name), Type: record.Header().Rrtype, TTL: record.Header().Ttl, Rdata: rdata}
}

func copySOA(serial uint32) string { return fmt.Sprintf("@ SOA ns h %d 3600 600 57600 60", serial) }

func zoneOfLines(lines ...string) *zone.Snapshot {
	builder := zone.NewBuilder(copyOrigin)
	for _, line := range lines {
		record := copyRecord(line)
		_, _ = builder.Add(record.Name, record.Type, record.TTL, record.Rdata)
	}
	return builder.Snapshot()
}

func wholeTransfer(serial uint32, lines ...string) *xfr.Transfer {
	return &xfr.Transfer{SOA: copyRecord(copySOA(serial)), Zone: zoneOfLines(append(lines, copySOA(serial))...)}
}

// changesTo leads to a serial from the one before. A line that starts with - deletes.
func changesTo(serial uint32, lines ...string) *xfr.Transfer {
	transfer := &xfr.Transfer{SOA: copyRecord(copySOA(serial)), From: serial - 1}
	for _, line := range lines {
		text, deletes := strings.CutPrefix(line, "-")
		transfer.Changes = append(transfer.Changes, xfr.Change{Record: copyRecord(text), Delete: deletes})
	}
	return transfer
}

func sameNodes(a, b *zone.Snapshot) bool {
	return slices.Equal(slices.Collect(a.Nodes()), slices.Collect(b.Nodes()))
}

func TestBadTransfersChangeNothing(t *testing.T) {
	r := newCopyRig(t, Config{Secondary: &Secondary{}})
	r.must(r.take(wholeTransfer(1, "a A 192.0.2.1")))
	before := r.Snapshot()
	withDELEG := func(transfer *xfr.Transfer, name string, rdata wire.Rdata) *xfr.Transfer {
		transfer.Changes = append(transfer.Changes, xfr.Change{Record: xfr.Record{Name: dnsname.MustParse(name), Type: rr.TypeDELEG, Rdata: rdata}})
		return transfer
	}
	const servers, signed = "\x00\x01\x00\x04\x7f\x00\x00\x01", "@ RRSIG SOA 13 1 60 20400101000000 20200101000000 1 example. AAAA"
	for want, transfer := range map[string]*xfr.Transfer{
		"is not there":       changesTo(2, "b A 192.0.2.1", "-a A 192.0.2.9"),
		"is there already":   changesTo(2, "a A 192.0.2.1"),
		"starts at serial 2": changesTo(3),
		"no other data":      changesTo(2, "a CNAME b"),
		"only one record":    wholeTransfer(2, "a CNAME b", "a CNAME c"),
		"not at the apex":    withDELEG(changesTo(2), "example.", servers),
		"ends inside a key":  withDELEG(changesTo(2), "b.example.", wire.Rdata(servers[:6])),
		"has no signature":   withDELEG(changesTo(2, signed), "b.example.", servers),
		"the disk is full":   changesTo(2, "b A 192.0.2.1"),
	} {
		r.failing.Store(want == "the disk is full")
		if err := r.take(transfer); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	r.failing.Store(false)
	if err := r.Change(func(*Editor) error { return nil }); !errors.Is(err, ErrSecondary) {
		t.Errorf("a local change: %v", err)
	}
	served := r.Snapshot()
	if r.restart(); served != before || !sameNodes(r.Snapshot(), before) {
		t.Error("the zone changed")
	}
}

func TestExpiryIsStoredNowAndThen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newCopyRig(t, Config{Secondary: &Secondary{}})
		r.must(r.take(wholeTransfer(0)))
		r.writes.Store(0)
		for range 200 {
			time.Sleep(time.Minute)
			r.Confirm(time.Now().Add(16 * time.Hour))
		}
		if count := r.writes.Load(); count != 3 {
			t.Errorf("%d writes in 200 refreshes", count)
		}
		r.restart()
		if time.Sleep(15 * time.Hour); !r.Ready() {
			t.Error("it expired more than a sixteenth early")
		}
		time.Sleep(time.Hour)
		if r.restart(); r.Ready() || len(slices.Collect(r.Transfer(0))) > 0 {
			t.Error("it serves past its expiry")
		}
	})
}

func TestPublishedRecordsLieOverThePrimarys(t *testing.T) {
	r := newCopyRig(t, Config{Secondary: &Secondary{OwnSerial: true}, Published: map[Publisher]*zone.Snapshot{"agent": zoneOfLines("@ NS ours")}})
	if r.Ready() {
		t.Error("published records alone are served")
	}
	expect := func(serial uint32, lines ...string) {
		if t.Helper(); !sameNodes(r.Snapshot(), zoneOfLines(append(lines, copySOA(serial))...)) {
			t.Errorf("want serial %d and %q, got %v", serial, lines, slices.Collect(r.Transfer(0)))
		}
	}
	r.must(r.take(wholeTransfer(10, "@ NS first")))
	expect(10, "@ NS ours")
	r.must(r.Publish("agent", zoneOfLines("@ NS both")))
	r.must(r.take(changesTo(11, "-@ NS first", "@ NS second", "a A 192.0.2.1")))
	expect(12, "@ NS both", "a A 192.0.2.1")
	r.must(r.take(wholeTransfer(3, "@ NS third")))
	r.restart()
	r.must(r.take(changesTo(4, "@ NS fourth")))
	r.must(r.Publish("agent", zoneOfLines()))
	expect(15, "@ NS third", "@ NS fourth")
}

// Whatever versions a zone goes through, a copy of any of them that applies the
// IXFR from there has the last.
func TestJournalLeadsFromAnyVersion(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	first, second := newCopyRig(t, Config{Secondary: &Secondary{}}), newCopyRig(t, Config{Secondary: &Secondary{}})
	var versions []*xfr.Transfer
	for serial := uint32(1<<32 - 20); len(versions) < 25; serial += 1 + 2*random.Uint32N(2) {
		var lines []string
		for range random.IntN(30) {
			data := []string{"A 192.0.2.", "NS n", "TXT ", "MX 1 n"}[random.IntN(4)]
			lines = append(lines, fmt.Sprintf("n%d %d %s%d", random.IntN(4), 60+random.IntN(2), data, random.IntN(3)))
		}
		versions = append(versions, wholeTransfer(serial, lines...))
		first.must(first.take(versions[len(versions)-1]))
	}
	first.restart()
	last := versions[len(versions)-1]
	for _, start := range versions[:len(versions)-1] {
		transfer := &xfr.Transfer{SOA: last.SOA, From: start.Zone.SOA().Serial}
		if transfer.From == 0 {
			continue
		}
		deleting := false
		for _, record := range slices.Concat(slices.Collect(first.Transfer(transfer.From))...)[1:] {
			if record.Header().Rrtype == dns.TypeSOA {
				deleting = !deleting
			} else {
				transfer.Changes = append(transfer.Changes, xfr.Change{Record: recordOf(record), Delete: deleting})
			}
		}
		second.must(second.take(start))
		second.must(second.take(transfer))
		if !sameNodes(second.Snapshot(), last.Zone) || !maps.Equal(second.references, countReferences(last.Zone)) {
			t.Errorf("from serial %d it leads elsewhere", transfer.From)
		}
	}
}

// BenchmarkIncomingChange checks and stores one IXFR after another.
func BenchmarkIncomingChange(b *testing.B) {
	for _, size := range []int{10_000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			whole, ns := wholeTransfer(1), copyRecord("child NS ns.elsewhere.").Set()
			txn := whole.Zone.Edit()
			for i := range size {
				txn.Put(dnsname.MustParse(fmt.Sprintf("d%d.example.", i)), ns)
			}
			whole.Zone = txn.Snapshot()
			r := newCopyRig(b, Config{Secondary: &Secondary{}})
			r.must(r.take(whole))
			for serial := uint32(2); b.Loop(); serial++ {
				r.must(r.take(changesTo(serial, fmt.Sprintf("d%d NS n%d.elsewhere.", int(serial)*7919%size, serial))))
			}
		})
	}
}
