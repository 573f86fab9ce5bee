package scanner

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

var (
	origin = dnsname.MustParse("example.")
	kid    = dnsname.MustParse("kid.example.")
	sender = netip.MustParseAddr("127.9.9.9")
)

// world is a parent and its children in memory, on a clock that costs nothing.
// The server number n is at 127.0.0.n.
type world struct {
	memdns.Network
	store.Store
	*Scanner
	t      *testing.T
	config Config
	stop   func()
	writes atomic.Int64
	zones  map[dnsname.Name]*memdns.Zone

	mu          sync.Mutex
	delegations map[dnsname.Name]delegation.Delegation
	looks       map[dnsname.Name][]Look
	reported    []string
	dsRemoved   time.Time
	// beforeSubmit, if set, runs once.
	beforeSubmit func()
}

func inWorld(t *testing.T, test func(*world)) {
	t.Parallel()
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		w := &world{
			t: t, config: DefaultConfig(), stop: func() {}, zones: map[dnsname.Name]*memdns.Zone{},
			delegations: map[dnsname.Name]delegation.Delegation{}, looks: map[dnsname.Name][]Look{},
		}
		w.config.Kinds, w.config.Interval, w.config.NotifiedInterval = []Kind{CDS}, 10*time.Minute, 30*time.Minute
		w.config.Retries, w.config.Concurrency = []time.Duration{time.Minute, 2 * time.Minute}, 4
		var err error
		if w.Store, err = store.Open(dir); err != nil {
			t.Fatal(err)
		}
		defer func() { w.stop(); _ = w.Close() }()
		test(w)
	})
}

// start runs a new scanner, which has only the store from the last.
func (w *world) start() {
	w.stop()
	guard := reach.NewGuard([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")})
	prober := &probe.Prober{Resolver: resolver.New(resolver.Config{Dialer: reach.Dialer{Guard: guard, Dial: w.Dial}})}
	w.Scanner = New(w.config, w, prober, NewLedger(w, origin), w, time.Now)
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx) })
	w.stop = func() { cancel(); running.Wait() }
	w.pass(time.Second)
}

func (w *world) pass(d time.Duration) { time.Sleep(d); synctest.Wait() }

func (w *world) Update(write func(store.Tx) error) error {
	w.writes.Add(1)
	return w.Store.Update(write)
}

// delegate makes a signed child with in-domain servers, and gives the parent its DS.
func (w *world) delegate(child dnsname.Name, servers ...int) {
	z := memdns.Signed(w.t, child.String(), "@ NS ns", memdns.Signing{Key: w.keyOf(child).Key})
	d, ns := delegation.New(child), zone.NewRRset(zone.Of(dns.TypeNS), 300)
	for _, n := range servers {
		host := dnsname.MustParse(fmt.Sprintf("ns%d.%s", n, child))
		d = d.With(host, zone.NewRRset(zone.Of(dns.TypeA), 300, wire.Rdata([]byte{127, 0, 0, byte(n)})))
		ns = ns.With(wire.Rdata(host.AppendWire(nil)))
	}
	w.zones[child] = z
	w.set(d.With(child, ns, zone.NewRRset(zone.Of(dns.TypeDS), 300, z.DS()...)))
}

func (w *world) keyOf(child dnsname.Name) *memdns.Zone {
	if z := w.zones[child]; z != nil {
		return z
	}
	return &memdns.Zone{}
}

func (w *world) set(d delegation.Delegation) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.delegations[d.Child()] = d
}

func (w *world) held() delegation.Delegation {
	d, _ := w.Present(w.t.Context(), kid)
	return d
}

// asking has some servers give kid a CDS set of its key and so many spare ones.
func (w *world) asking(spare int, servers ...int) {
	text := strings.Replace(w.zones[kid].DSLine(), " DS ", " CDS ", 1)
	for n := range spare {
		text += fmt.Sprintf("@ CDS %d 13 2 %064d\n", n+1, n)
	}
	z := memdns.Signed(w.t, kid.String(), text, memdns.Signing{Key: w.zones[kid].Key})
	for _, n := range servers {
		w.Serve(fmt.Sprint("127.0.0.", n), memdns.Authority(z))
	}
}

func (w *world) mute(n int) {
	w.Serve(fmt.Sprint("127.0.0.", n), func(*dns.Msg) *dns.Msg { return nil })
}

func (w *world) notify(child dnsname.Name, agent string) (*dns.Msg, Reception) {
	message := new(dns.Msg).SetNotify(child.String()).SetEdns0(1232, false)
	if message.Question[0].Qtype = dns.TypeCDS; agent != "" {
		message.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_REPORTING{Code: dns.EDNS0REPORTING, AgentDomain: agent}}
	}
	return w.Notify(w.t.Context(), message, sender, false)
}

func (w *world) count(child dnsname.Name) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.looks[child])
}

// want checks kid's last look, and the size of its DS set.
func (w *world) want(result Result, reason string, ds int) {
	w.t.Helper()
	status, err := w.Status(w.t.Context(), kid)
	if err != nil || len(status.Looks) == 0 {
		w.t.Fatalf("%+v, %v", status, err)
	}
	if look := status.Looks[0]; look.Result != result || !strings.Contains(look.Reason, reason) || w.held().DS().Len() != ds {
		w.t.Fatalf("%d DS after %+v; want %d after %s (%s)", w.held().DS().Len(), look, ds, result, reason)
	}
}

func (*world) Origin() dnsname.Name { return origin }

func (w *world) Children(_ context.Context, after dnsname.Name, limit int) ([]dnsname.Name, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(w.delegations)), func(name dnsname.Name) bool { return name <= after })
	return names[:min(limit, len(names))], nil
}

func (w *world) Present(_ context.Context, child dnsname.Name) (delegation.Delegation, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if d, found := w.delegations[child]; found {
		return d, nil
	}
	return delegation.New(child), delegation.Refuse("%s is not delegated", child)
}

func (*world) Tenure(context.Context, dnsname.Name) (tenure parent.Tenure, err error) {
	return tenure, nil
}

func (w *world) DSRemovedByOperator(context.Context, dnsname.Name) (time.Time, bool, error) {
	return w.dsRemoved, !w.dsRemoved.IsZero(), nil
}

func (w *world) Submit(ctx context.Context, proposal parent.Proposal) (parent.Outcome, error) {
	if hook := w.beforeSubmit; hook != nil {
		w.beforeSubmit = nil
		hook()
	}
	before, _ := w.Present(ctx, proposal.Child)
	after, err := proposal.Plan(nil, before)
	if err != nil {
		return parent.Outcome{}, err
	}
	w.set(after)
	outcome := parent.Outcome{Change: delegation.Change{Before: before, After: after}, Verdict: audit.Applied}
	return outcome, w.Update(proposal.Receipt(outcome))
}

func (w *world) Looked(child dnsname.Name, look Look, _ bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.looks[child] = append(w.looks[child], look)
}

func (w *world) Reported(name dnsname.Name, _ error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reported = append(w.reported, name.String())
}

func (w *world) Failed(err error) { w.t.Error(err) }
