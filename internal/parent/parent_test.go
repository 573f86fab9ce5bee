package parent

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

var origin, child = dnsname.MustParse("example."), dnsname.MustParse("child.example.")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ns(hosts ...string) zone.RRset {
	set := zone.RRset{Kind: zone.Of(dns.TypeNS)}
	for _, host := range hosts {
		set = set.With(wire.Rdata(dnsname.MustParse(host + ".test").AppendWire(nil)))
	}
	return set.WithTTL(300)
}

func ds(tags ...byte) zone.RRset {
	set := zone.RRset{Kind: zone.Of(dns.TypeDS)}
	for _, tag := range tags {
		set = set.With(wire.Rdata(append([]byte{0, tag, 13, 2}, make([]byte, 32)...)))
	}
	return set.WithTTL(300)
}

func setting(sets ...zone.RRset) Proposal {
	return Proposal{Child: child, Plan: func(_ delegation.Zone, d delegation.Delegation) (delegation.Delegation, error) {
		return d.With(d.Child(), sets...), nil
	}}
}

type checkFunc func(delegation.Change) error

func (f checkFunc) Check(_ context.Context, change delegation.Change, _ probe.LeftOut) error {
	return f(change)
}

type unobserved struct{}

func (unobserved) Serving(*zone.Snapshot) {}
func (unobserved) FileRead(error)         {}

// rig is a parent over a live zone.
type rig struct {
	*Parent
	t    *testing.T
	zone *live.Zone
	file string
}

func newRig(t *testing.T) *rig {
	dir, log := t.TempDir(), clog.NewWithPlugin("test")
	state := must(store.Open(dir))
	r := &rig{t: t, zone: must(live.Open(origin, state, log, unobserved{})), file: filepath.Join(dir, "db")}
	r.Parent = &Parent{
		Ledger: must(OpenLedger(state, origin, log, time.Now)), Target: Live{r.zone},
		Policy: delegation.DefaultPolicy(), Review: DefaultReview(), Now: time.Now,
	}
	t.Cleanup(func() { _ = errors.Join(r.Ledger.Close(), r.zone.Close(), state.Close()) })
	r.edit("child NS a.test.")
	return r
}

func (r *rig) edit(records string) {
	r.t.Helper()
	err := os.WriteFile(r.file, []byte("$TTL 300\n@ SOA ns.test. h.test. 1 3600 600 864000 300\n@ NS ns.test.\n"+records+"\n"), 0o600)
	if err == nil {
		err = must(r.zone.Prepare(live.Config{File: r.file, Provisioned: r.Remote()}))()
	}
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) want(outcome Outcome, verdict audit.Verdict, reason string) Outcome {
	r.t.Helper()
	if outcome.Verdict != verdict || (outcome.Refusal == nil) != (reason == "") || !strings.Contains(fmt.Sprint(outcome.Refusal), reason) {
		r.t.Fatalf("got %s (%v), want %s (%s)", outcome.Verdict, outcome.Refusal, verdict, reason)
	}
	return outcome
}

func (r *rig) submit(proposal Proposal, verdict audit.Verdict, reason string) Outcome {
	r.t.Helper()
	return r.want(must(r.Submit(r.t.Context(), proposal)), verdict, reason)
}

func (r *rig) approve(id string, verdict audit.Verdict, reason string, stillHeld int) {
	r.t.Helper()
	r.want(must(r.Approve(r.t.Context(), id, "root", nil)), verdict, reason)
	if held, stats := must(r.Held()), must(r.Ledger.Stats()); len(held) != stillHeld || stats.Held != stillHeld {
		r.t.Fatalf("%d changes are held and %d counted, want %d", len(held), stats.Held, stillHeld)
	}
}

func (r *rig) wantPresent(want Tenure, sets ...zone.RRset) {
	r.t.Helper()
	present, got := must(r.Present(r.t.Context(), child)), must(r.Tenure(r.t.Context(), child))
	if got != want || !present.Equal(delegation.New(child).With(child, sets...)) {
		r.t.Fatalf("the child has tenure %d (want %d) and %v", got, want, present.Records())
	}
}

func TestACheckOfAnotherDelegationIsRedone(t *testing.T) {
	for _, first := range []error{nil, delegation.Refuse("lame")} {
		r := newRig(t)
		var checked []zone.RRset
		r.Checker = checkFunc(func(change delegation.Change) error {
			if checked = append(checked, change.After.NS()); len(checked) == 1 {
				r.edit("child NS b.test.")
				return first
			}
			return nil
		})
		r.submit(setting(ds(1)), audit.Applied, "")
		r.wantPresent(1, ns("b"), ds(1))
		if !slices.Equal(checked, []zone.RRset{ns("a"), ns("b")}) {
			t.Errorf("the checks saw %v", checked)
		}
	}
}

func TestNothingUncheckedIsApplied(t *testing.T) {
	r, checks := newRig(t), 0
	r.Checker = checkFunc(func(delegation.Change) error { checks++; r.edit(fmt.Sprintf("child NS n%d.test.", checks)); return nil })
	r.submit(setting(ds(1)), audit.Refused, "kept changing")
	r.Checker = checkFunc(func(delegation.Change) error { return os.ErrClosed })
	if _, err := r.Submit(t.Context(), setting(ds(1))); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a check that failed gave %v", err)
	}
	r.wantPresent(4, ns("n4"))
}

func TestARedoThatOverrunsChangesNothing(t *testing.T) {
	r, checks := newRig(t), 0
	ctx, timeIsUp := context.WithCancel(t.Context())
	defer timeIsUp()
	r.Checker = checkFunc(func(delegation.Change) error {
		if checks++; checks == 1 {
			r.edit("child NS b.test.")
		} else {
			timeIsUp()
		}
		return ctx.Err()
	})
	if _, err := r.Submit(ctx, setting(ds(1))); !errors.Is(err, context.Canceled) || checks != 2 {
		t.Errorf("got %v after %d checks", err, checks)
	}
	r.wantPresent(1, ns("b"))
}

// needsLeftOut passes a change only if it comes with what a scan gave up on.
type needsLeftOut probe.LeftOut

func (n needsLeftOut) Check(_ context.Context, _ delegation.Change, got probe.LeftOut) error {
	if !slices.Equal(got.Addrs, n.Addrs) || !slices.Equal(got.Leads, n.Leads) {
		return delegation.Refuse("dead")
	}
	return nil
}

func TestApprovalKnowsWhatTheLastScanLeftOut(t *testing.T) {
	r, scan := newRig(t), setting(ds(1))
	scan.Hold = "review"
	id := r.submit(scan, audit.Held, "review").ID
	scan.LeftOut = probe.LeftOut{Addrs: []netip.Addr{netip.IPv6Loopback()}, Leads: []probe.Lead{{Kind: probe.DELEGHost, Name: child}}}
	r.Checker = needsLeftOut(scan.LeftOut)
	r.approve(id, audit.Refused, "dead", 1)
	r.submit(scan, audit.Held, id)
	r.approve(id, audit.Applied, "", 0)
}

func TestTenure(t *testing.T) {
	r := newRig(t)
	r.submit(setting(ns("b"), ds(1)), audit.Applied, "")
	r.edit("child NS b.test.") // which only catches up
	r.wantPresent(0, ns("b"), ds(1))
	r.edit("")
	r.edit("child NS b.test.")
	r.wantPresent(1, ns("b"))
	former := setting(ns("c"))
	former.Tenure = new(Tenure)
	r.submit(former, audit.Refused, "changed hands")

	r.submit(setting(ds(1)), audit.Applied, "")
	for want, set := range []zone.RRset{ds(), ns("d")} {
		registrars := setting(set)
		registrars.Foreign = true
		r.submit(registrars, audit.Applied, "")
		if record := must(r.History(t.Context(), child)); record.Tenure != Tenure(1+want) || record.DSRemoved.IsZero() {
			t.Errorf("after a registrar's change of %s: %+v", set.Kind, record)
		}
	}
}

func TestApproval(t *testing.T) {
	r := newRig(t)
	r.Review.Hold, r.Review.MaxHeld.PerChild = true, 3
	hold := func(set zone.RRset) string {
		t.Helper()
		return r.submit(setting(set), audit.Held, "held as change").ID
	}
	one, two, move := hold(ds(1)), hold(ds(2)), hold(ns("b"))
	if again := hold(ds(1)); again != one {
		t.Errorf("one change is held as %s and as %s", one, again)
	}
	r.submit(setting(ds(3)), audit.Refused, "may have no more (the parent's option max_held)")

	r.Checker = checkFunc(func(delegation.Change) error { return delegation.Refuse("lame") })
	r.approve(one, audit.Refused, "lame", 3)
	r.Checker = nil
	r.approve(one, audit.Applied, "", 2)
	r.approve(two, audit.Refused, "has changed since", 1)
	r.approve(move, audit.Applied, "", 0)
	r.wantPresent(0, ns("b"), ds(1))

	// A former holder's changes cannot be approved, and do not keep the next one's out.
	one, _, _ = hold(ds(4)), hold(ds(5)), hold(ds(6))
	r.edit("child NS c.test.")
	r.approve(one, audit.Refused, "changed hands", 2)
	one = hold(ds(5))
	r.Checker = checkFunc(func(delegation.Change) error { return r.Reject(one, "root") })
	if _, err := r.Approve(t.Context(), one, "root", nil); !errors.Is(err, ErrNoSuchChange) || len(must(r.Held())) > 0 {
		t.Errorf("approving a change that was rejected meanwhile gave %v", err)
	}
	r.wantPresent(1, ns("c"), ds(1))
}

func TestASignedChangeStaysHeldWhileNobodyCanCheckItsKey(t *testing.T) {
	r, signed := newRig(t), setting(ds(1))
	signed.Hold, signed.Warrant = "review", &Warrant{Key: must(dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)).Public()}
	r.approve(r.submit(signed, audit.Held, "review").ID, audit.Refused, "its key cannot be checked", 1)
}

func TestHeldChangesAreBoundedInAll(t *testing.T) {
	r := newRig(t)
	r.Review.MaxHeld.Total = 5
	var records string
	for i := range 20 {
		records += fmt.Sprintf("c%d NS a.test.\nbelow.c%[1]d NS a.test.\n", i)
	}
	r.edit(records)
	children := must(r.Children(t.Context(), dnsname.Root, 7))
	children = append(children, must(r.Children(t.Context(), children[6], 100))...)
	if len(children) != 20 || !slices.IsSorted(children) {
		t.Fatalf("the children are %v", children)
	}
	propose := func(name dnsname.Name) {
		proposal := setting(ds(1))
		proposal.Child, proposal.Hold = name, "a CSYNC without the immediate flag"
		must(r.Submit(t.Context(), proposal))
	}
	var all sync.WaitGroup
	for _, name := range children {
		all.Go(func() { propose(name) })
	}
	all.Wait()
	for _, name := range children {
		propose(name)
	}
	if held := must(r.Held()); len(held) != 5 {
		t.Errorf("%d changes are held, want 5", len(held))
	}
}
