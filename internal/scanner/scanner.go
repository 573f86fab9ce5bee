// Package scanner looks at a parent's children for CDS, CDNSKEY and CSYNC records:
// on a schedule, on a NOTIFY (RFC 9859), or when the operator asks. What package
// childsync finds there is proposed to the parent, bound to the delegation that
// was scanned.
//
// The schedule lives in the store, so it survives a restart and takes no memory
// for each child. A notification changes only when a child is looked at: it
// shortens no wait, and weakens no check.
package scanner

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childsync"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/probe"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

// Kind is what a child is looked at for. CDS stands for CDNSKEY too.
type Kind string

// The kinds.
const (
	CDS   Kind = "CDS"
	CSYNC Kind = "CSYNC"
)

// Type returns the record type that names the kind in NOTIFY and DSYNC.
func (k Kind) Type() uint16 { return dns.StringToType[string(k)] }

// Method is a way for a child to get its first DS, as dsync announces it.
type Method string

// The methods.
const (
	// AtApex is the waiting period of RFC 8078 section 3.3, which authenticates nobody.
	AtApex Method = "at-apex"
	// AtNS is RFC 9615.
	AtNS Method = "at-ns"
	// Manual only tells children that the parent has some other way.
	Manual Method = "manual"
)

// Config is a scanner's policy and limits.
type Config struct {
	Kinds []Kind
	// Interval is the time between scans of a child, or zero for none.
	// NotifiedInterval takes its place for a child that notifies, if it is longer.
	Interval, NotifiedInterval time.Duration
	// Retries are the pauses after which a silent server is asked again, before
	// it is left out. Servers that disagree are asked again after the same.
	Retries []time.Duration

	DS        childsync.DSPolicy
	Bootstrap []Method
	// Watch is the waiting period of AtApex. Pause is how long no bootstrap
	// follows the operator's removal of a DS set.
	Watch, Pause time.Duration
	// HoldCSYNC has every CSYNC wait for approval, even with the immediate flag.
	HoldCSYNC bool

	// Concurrency bounds the scheduled scans that run at once, and apart from
	// them the notified ones. Queue bounds the notified children that wait.
	Concurrency, Queue int
	Timeout            time.Duration
	// ServerRate counts the children that one address is asked about. SourceRate
	// and ChildRate count notifications.
	ServerRate, SourceRate, ChildRate ratelimit.Rate
}

// DefaultConfig scans daily, and bootstraps only by RFC 9615.
func DefaultConfig() Config {
	const day = 24 * time.Hour
	return Config{
		Kinds: []Kind{CDS, CSYNC}, Interval: day, NotifiedInterval: 7 * day,
		Retries:   []time.Duration{5 * time.Minute, 10 * time.Minute, 20 * time.Minute, 40 * time.Minute},
		DS:        childsync.DSPolicy{Digest: dns.SHA256, FirstTTL: 3600, Delete: true},
		Bootstrap: []Method{AtNS}, Watch: 3 * day, Pause: 30 * day,
		Concurrency: 128, Queue: 10_000, Timeout: 2 * time.Second,
		ServerRate: ratelimit.Rate{Count: 100, Per: time.Second},
		SourceRate: ratelimit.Rate{Count: 100, Per: time.Second},
		ChildRate:  ratelimit.Rate{Count: 10, Per: time.Minute},
	}
}

func (c Config) bootstraps(method Method) bool { return slices.Contains(c.Bootstrap, method) }

// Parent is the part of *parent.Parent that a scanner uses.
type Parent interface {
	Origin() dnsname.Name
	Children(ctx context.Context, after dnsname.Name, limit int) ([]dnsname.Name, error)
	Present(ctx context.Context, child dnsname.Name) (delegation.Delegation, error)
	Tenure(ctx context.Context, child dnsname.Name) (parent.Tenure, error)
	DSRemovedByOperator(ctx context.Context, child dnsname.Name) (time.Time, bool, error)
	Submit(ctx context.Context, proposal parent.Proposal) (parent.Outcome, error)
}

// Observer is told what a scanner does, from many goroutines.
type Observer interface {
	// Looked follows each look. News is set if it ended otherwise than the last.
	Looked(child dnsname.Name, look Look, news bool)
	// Reported follows an error report (RFC 9567), which failed if err is set.
	Reported(name dnsname.Name, err error)
	// Failed is for a fault of this host, such as its store.
	Failed(err error)
}

// Scanner looks after the children of one zone.
type Scanner struct {
	// Relay, unless it is nil, leads to the Take of the fleet's leader.
	Relay *fleet.Topic[Notification, Receipt]

	config   Config
	parent   Parent
	prober   *probe.Prober
	ledger   *Ledger
	observer Observer
	now      func() time.Time

	pacer   *pacer
	ward    *ward
	inbox   *inbox
	reports *reporter
}

// New returns a scanner that does nothing by itself until it is Run.
func New(config Config, p Parent, prober *probe.Prober, ledger *Ledger, observer Observer, now func() time.Time) *Scanner {
	return &Scanner{
		config: config, parent: p, prober: prober, ledger: ledger, observer: observer, now: now,
		pacer: newPacer(config.ServerRate), ward: newWard(config), inbox: newInbox(config), reports: newReporter(),
	}
}

// Origin returns the parent zone's name.
func (s *Scanner) Origin() dnsname.Name { return s.parent.Origin() }

// Run works until ctx ends, and leaves what is still to do in the store.
func (s *Scanner) Run(ctx context.Context) {
	if s.Relay != nil {
		drain(s.reports.queue) // of its time as a follower
	}
	var workers sync.WaitGroup
	due := make(chan dnsname.Name)
	for range s.config.Concurrency {
		workers.Go(func() { consume(ctx, due, s.scanDue) })
		workers.Go(func() { consume(ctx, s.inbox.ready, s.scanNotified) })
	}
	for range reportWorkers {
		workers.Go(func() { consume(ctx, s.reports.queue, s.sendReport) })
	}
	workers.Go(func() { s.discover(ctx) })
	workers.Go(func() { s.dispatch(ctx, due) })
	for sleep(ctx, flushEvery) {
		s.inbox.promote(s.now())
		s.check(ctx, s.ledger.flush())
	}
	workers.Wait()
	s.check(context.WithoutCancel(ctx), s.shelveNotified())
}

func consume[T any](ctx context.Context, work <-chan T, do func(context.Context, T)) {
	for {
		select {
		case <-ctx.Done():
			return
		case item := <-work:
			do(ctx, item)
		}
	}
}

// check reports a fault, unless it comes from stopping.
func (s *Scanner) check(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		s.observer.Failed(err)
	}
}

// sleep reports whether ctx outlived the pause.
func sleep(ctx context.Context, pause time.Duration) bool {
	if pause > 0 {
		timer := time.NewTimer(pause)
		defer timer.Stop()
		select {
		case <-ctx.Done():
		case <-timer.C:
		}
	}
	return ctx.Err() == nil
}
