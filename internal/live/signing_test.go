package live

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// signedRig is a signed zone over a store that can be made to fail. It checks
// each version that goes into service.
type signedRig struct {
	*Zone
	store.Store
	t       testing.TB
	config  Config
	failing atomic.Bool
	// unchecked spares a benchmark the checks.
	unchecked bool
	onServing func()
}

func newSignedRig(t testing.TB, file string) *signedRig {
	dir := t.TempDir()
	state, err := store.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	r := &signedRig{Store: state, t: t, config: Config{File: file, JournalBytes: 16 << 20, DELEGAware: true}}
	r.config.Sign = &Signing{
		Settings: signer.Settings{Validity: 14 * 24 * time.Hour, Refresh: 7 * 24 * time.Hour},
		Policy:   rollover.Policy{Propagation: 5 * time.Minute, ParentTTL: 24 * time.Hour},
		KeyDir:   filepath.Join(dir, "keys"),
	}
	t.Cleanup(func() {
		r.stop()
		r.must(state.Close())
	})
	return r
}

func smallSignedRig(t *testing.T) *signedRig {
	file := filepath.Join(t.TempDir(), "zone")
	r := newSignedRig(t, file)
	r.must(os.WriteFile(file, []byte("$TTL 3600\n@ SOA ns h 1 3600 600 864000 300\n@ NS ns\n$GENERATE 1-5 h$ A 192.0.2.1\n"), 0o600))
	return r
}

func (r *signedRig) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *signedRig) Update(write func(store.Tx) error) error {
	if r.failing.Load() {
		return errors.New("the disk is full")
	}
	return r.Store.Update(write)
}

func (r *signedRig) Close() error { return nil }

func (r *signedRig) FileRead(error) {}

func (r *signedRig) Serving(version *zone.Snapshot) {
	if r.onServing != nil {
		r.onServing()
	}
	if !r.unchecked {
		r.validate(version)
	}
}

// validate checks that each published algorithm signs each RRset, validly.
func (r *signedRig) validate(version *zone.Snapshot) {
	keys := version.Apex().AppendRecords(nil, dns.TypeDNSKEY)
	for node := range version.Nodes() {
		for _, rrtype := range node.Types() {
			for _, published := range keys {
				if !slices.ContainsFunc(node.AppendSignatures(nil, rrtype), func(record dns.RR) bool {
					sig := record.(*dns.RRSIG)
					return sig.Algorithm == published.(*dns.DNSKEY).Algorithm && sig.ValidityPeriod(time.Now()) &&
						slices.ContainsFunc(keys, func(key dns.RR) bool { return sig.Verify(key.(*dns.DNSKEY), node.AppendRecords(nil, rrtype)) == nil })
				}) {
					r.t.Errorf("at %s, %s %s of serial %d is bogus", time.Now(), node.Name(), dns.Type(rrtype), version.SOA().Serial)
				}
			}
		}
	}
}

func (r *signedRig) stop() {
	if r.Zone != nil {
		r.must(r.Zone.Close())
	}
}

// restart opens the zone from the store, as after a crash.
func (r *signedRig) restart() {
	r.t.Helper()
	r.stop()
	var err error
	r.Zone, err = Open(dnsname.MustParse("tld."), r, clog.NewWithPlugin("test"), r)
	r.must(err)
	apply, err := r.Prepare(r.config)
	r.must(err)
	r.must(apply())
}

func (r *signedRig) pass(d time.Duration) *SigningStatus {
	time.Sleep(d)
	synctest.Wait()
	r.validate(r.Snapshot())
	status, _ := r.Signing()
	return status
}

// underFakeClock runs a test in which weeks take moments.
func underFakeClock(t *testing.T, test func(*signedRig)) {
	clog.Discard()
	synctest.Test(t, func(t *testing.T) { test(smallSignedRig(t)) })
}

func TestSignaturesAndZSKStayFresh(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.config.Sign.Validity, r.config.Sign.Refresh = 8*time.Hour, 4*time.Hour
		r.config.Sign.Policy.ZSKLifetime = 30 * time.Hour
		r.config.Sign.Chain = signer.NSEC3
		r.restart()
		zsks := map[uint16]bool{}
		for range 70 {
			status := r.pass(time.Hour)
			if left := time.Until(status.Expires); left < 3*time.Hour+50*time.Minute {
				t.Fatalf("a signature may have only %s left", left)
			}
			zsks[r.Snapshot().Apex().AppendSignatures(nil, dns.TypeSOA)[0].(*dns.RRSIG).KeyTag] = true
		}
		if len(zsks) != 3 {
			t.Errorf("%d ZSKs signed in 70 hours", len(zsks))
		}
	})
}

func TestRestartSignsOnlyWhatItMust(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.restart()
		r.restart()
		if r.pass(time.Hour); r.Snapshot().SOA().Serial != 1 {
			t.Error("a restart made a new version")
		}
		r.stop()
		time.Sleep(400 * 24 * time.Hour)
		if r.restart(); r.Snapshot().SOA().Serial != 2 {
			t.Errorf("serial %d after an outage", r.Snapshot().SOA().Serial)
		}
	})
}

// copyingParent takes the DS that the zone asks for, if it is willing.
type copyingParent struct {
	sync.Mutex
	ds    []wire.Rdata
	since time.Time
}

func (p *copyingParent) ParentDS() ([]wire.Rdata, rollover.Seen, bool) {
	p.Lock()
	defer p.Unlock()
	return p.ds, rollover.Seen{Since: p.since, TTL: 3600}, true
}

func (p *copyingParent) copy(z *Zone) {
	p.Lock()
	defer p.Unlock()
	if ds := slices.Collect(z.Snapshot().Apex().Set(dns.TypeCDS).All()); !slices.Equal(ds, p.ds) {
		p.ds, p.since = ds, time.Now()
		z.RecheckKeys()
	}
}

func TestAlgorithmRolloverResumesAfterCrashes(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		parent := &copyingParent{}
		r.config.Gate.Parent = parent
		r.restart()
		r.stop()
		r.config.Sign.Policy.Algorithm = dnskey.Ed25519
		var stages []rollover.Stage
		for round := range 40 {
			r.restart()
			parent.copy(r.Zone)
			r.pass(time.Second)
			r.failing.Store(round%3 == 2)
			if status := r.pass(20 * time.Minute); len(status.Waits) > 0 {
				stages = append(stages, status.Waits[0].Stage)
			}
			r.stop()
			r.failing.Store(false)
		}
		want := []rollover.Stage{rollover.Presign, rollover.Publish, rollover.Submit, rollover.Withdraw}
		if got := slices.Compact(stages); len(got) < len(want) || !slices.Equal(got[:len(want)], want) {
			t.Errorf("stages %v", got)
		}
		for node := range r.Snapshot().Nodes() {
			for _, record := range node.AppendAll(nil) {
				if sig, ok := record.(*dns.RRSIG); ok && sig.Algorithm != dns.ED25519 {
					t.Errorf("left over: %s", sig)
				}
			}
		}
	})
}

func TestKSKRolloverOnRequest(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.restart()
		r.must(r.Roll(rollover.KSK))
		if err := r.Roll(rollover.KSK); err == nil {
			t.Error("a second rollover was taken")
		}
		status := r.pass(72 * time.Hour)
		if len(status.Waits) != 1 || status.Waits[0].Hold != rollover.HoldParent || len(status.Keys) != 3 {
			t.Fatalf("%+v", status)
		}
		next := status.Waits[0].Keys[0]
		if r.ConfirmParent(status.Keys[1].Tag) == nil {
			t.Error("a ZSK was confirmed at the parent")
		}
		r.must(r.ConfirmParent(next))
		r.restart()
		if status = r.pass(24*time.Hour - time.Second); len(status.Keys) != 3 {
			t.Errorf("the old KSK went early: %v", status.Keys)
		}
		if status = r.pass(time.Second); len(status.Keys) != 2 || !strings.Contains(status.Keys[1].DS, fmt.Sprint(" DS ", next, " ")) {
			t.Errorf("at the end: %v", status.Keys)
		}
	})
}

func TestRenewalGoesOnWhenNoKeyCanBeSaved(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.config.Sign.Validity, r.config.Sign.Refresh = 2*time.Hour, time.Hour
		r.config.Sign.Policy.ZSKLifetime = time.Hour
		r.restart()
		dir := r.config.Sign.KeyDir
		r.must(errors.Join(os.Rename(dir, dir+".away"), os.WriteFile(dir, nil, 0o600)))
		if status := r.pass(3 * time.Hour); len(status.Keys) != 2 || len(status.Waits) != 0 {
			t.Errorf("a key is in use that is not on disk: %v", status.Keys)
		}
		r.must(errors.Join(os.Remove(dir), os.Rename(dir+".away", dir)))
		if status := r.pass(2 * time.Minute); len(status.Waits) != 1 {
			t.Errorf("the rollover did not start: %v", status.Keys)
		}
	})
}

func TestFirstDELEGComesWithADT(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.restart()
		for _, records := range [][]wire.Rdata{{"\x00\x01\x00\x04\x7f\x00\x00\x01"}, nil} {
			r.must(r.Change(func(e *Editor) error {
				e.Put(dnsname.MustParse("new.tld."), zone.NewRRset(zone.Of(rr.TypeDELEG), 60, records...))
				return nil
			}))
			files, _ := filepath.Glob(filepath.Join(r.config.Sign.KeyDir, "*.private"))
			if keys := r.Snapshot().Apex().Set(dns.TypeDNSKEY).Len(); keys != 2+len(records) || len(files) != keys {
				t.Errorf("with %d DELEG records: %d keys and %d files", len(records), keys, len(files))
			}
		}
	})
}

func TestPublishedRecordsAreSigned(t *testing.T) {
	underFakeClock(t, func(r *signedRig) {
		r.config.Published = map[Publisher]*zone.Snapshot{"dsync": nil}
		r.restart()
		name, records := dnsname.MustParse("*._dsync.tld."), zone.Empty(r.Origin()).Edit()
		records.Put(name, zone.NewRRset(zone.Of(rr.TypeDSYNC), 60, "\x00\x3b\x01\x00\x35\x03tld\x00"))
		r.must(r.Publish("dsync", records.Snapshot()))
		if node := r.Snapshot().Node(name); !node.Has(dns.TypeNSEC) || len(node.AppendSignatures(nil, rr.TypeDSYNC)) != 1 {
			t.Errorf("%v", node.AppendAll(nil))
		}
	})
}

// A CDS of one signer's own key would have the parent drop the others' DS.
func TestNoOwnCDSWhenHSYNCGoesBeforeTheOtherSigners(t *testing.T) {
	const (
		hsync   = "@ HSYNC ON OWNER YES agent.a.\n"
		foreign = "@ DNSKEY 256 3 13 AAAA\n"
		theirs  = "@ CDS 1 13 2 0000000000000000000000000000000000000000000000000000000000000000\n"
	)
	underFakeClock(t, func(r *signedRig) {
		for i, c := range []struct {
			apex      string
			cds       int
			forParent bool
		}{
			{foreign, 1, true},
			{hsync + foreign, 0, true},
			{foreign, 0, false},
			{foreign, 0, false},
			{hsync + foreign, 0, true},
			{foreign, 0, false},
			{foreign + theirs, 2, true},
			{hsync + foreign, 0, true},
			{foreign, 0, false},
			{"", 1, true},
		} {
			r.must(os.WriteFile(r.config.File, fmt.Appendf(nil, "$TTL 3600\n@ SOA ns h %d 3600 600 864000 300\n@ NS ns\n%s", 100*(i+1), c.apex), 0o600))
			check := func(when string) {
				status, _ := r.Signing()
				forParent := slices.ContainsFunc(status.Keys, func(key KeyStatus) bool { return key.ForParent })
				if cds := r.Snapshot().Apex().Set(dns.TypeCDS).Len(); cds != c.cds || forParent != c.forParent {
					t.Errorf("version %d %s: %d CDS records, a key for the parent: %t", i, when, cds, forParent)
				}
			}
			if i == 0 {
				r.restart()
			} else {
				r.onServing = func() {
					if !c.forParent {
						check("as it goes into service")
					}
				}
				apply, err := r.Prepare(r.config)
				r.must(err)
				r.must(apply())
				r.onServing = nil
			}
			check("as it is read")
			r.restart()
			check("after a restart")
		}
	})
}
