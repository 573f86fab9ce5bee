package agent

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/store"
)

// slowestPoll bounds the time between two surveys of a process that waits for others.
const slowestPoll = 5 * time.Minute

// Zone is an agent's work on one zone.
type Zone struct {
	agent  *Agent
	origin dnsname.Name
	signed *live.Zone
	poke   chan struct{}

	gate     atomic.Pointer[datedGate]
	shown    atomic.Pointer[shown]
	withheld atomic.Bool

	mu sync.Mutex
	// inbox has each peer's latest report that is not yet read.
	inbox map[dnsname.Name][]byte
}

// row is what the store has for a zone.
type row struct {
	State multisigner.State `json:"state"`
	// Told is set while the combiner may hold records of the agent's, and ToldNS
	// while they may include NS.
	Told   bool `json:"told,omitzero"`
	ToldNS bool `json:"told_ns,omitzero"`
}

// after returns what to store before an outcome has any effect.
func (r row) after(outcome multisigner.Outcome, hasCombiner bool) row {
	was := r.State.Report
	r.State = outcome.State
	if records := outcome.Records; records != nil {
		// An agent that has lost its store does not know what the combiner holds.
		regrouped := (was.Lost || was.Plan.Epoch == 0) && r.State.Report.Plan.Epoch != was.Plan.Epoch
		r.Told = r.Told || !records.Empty() || regrouped && hasCombiner
		r.ToldNS = r.ToldNS || len(records.NS) > 0
	}
	return r
}

func (z *Zone) key() string { return store.NameKey(z.agent.Identity) + store.NameKey(z.origin) }

func (z *Zone) load() (stored row, err error) {
	err = z.agent.Store.View(func(r store.Reader) (err error) {
		stored, _, err = store.GetJSON[row](r, table, z.key())
		return err
	})
	if err == nil {
		z.withheld.Store(stored.State.Changeover == multisigner.Withheld)
	}
	return stored, err
}

func (z *Zone) wake() {
	select {
	case z.poke <- struct{}{}:
	default:
	}
}

// worker is what one run keeps of a zone.
type worker struct {
	*Zone
	row
	stored []byte

	read    version
	reading reading
	outcome multisigner.Outcome

	surveyor surveyor
	survey   multisigner.Survey
	// moved is when something last happened that a survey may find the effects of.
	moved, surveyed time.Time

	sent     uint64
	refused  map[dnsname.Name]string
	combiner teller
	parent   notifier
}

func (z *Zone) run(ctx context.Context) {
	defer z.gate.Store(nil)
	defer func() { // by the next run, a peer's report may have been overtaken
		z.mu.Lock()
		defer z.mu.Unlock()
		clear(z.inbox)
	}()
	stored, err := z.load()
	if err != nil {
		z.halt(multisigner.Paused, "the stored state cannot be read: "+err.Error())
		return
	}
	defer z.shown.Store(nil) // another replica may go on from here
	w := &worker{Zone: z, row: stored, refused: map[dnsname.Name]string{}, surveyor: surveyor{resolver: z.agent.Resolver, origin: z.origin}}
	w.stored, _ = json.Marshal(stored) // it has just been read from JSON
	for ctx.Err() == nil {
		timer := time.NewTimer(time.Until(w.work(ctx)))
		select {
		case <-ctx.Done():
		case <-timer.C:
		case <-z.poke:
		}
		timer.Stop()
	}
}

// work takes one step, and returns when to come again if nothing happens before.
func (w *worker) work(ctx context.Context) time.Time {
	if !w.readSigner() {
		w.halt(NoZone)
		return time.Now().Add(w.agent.Recheck)
	}
	w.readInbox()
	if w.active() && !time.Now().Before(w.surveyDue()) {
		w.inTurn(ctx, w.look)
		w.readSigner()
		w.readInbox()
	}
	if ctx.Err() != nil { // a survey that was cut short says nothing
		return time.Time{}
	}
	if err := w.step(); err != nil {
		w.halt(multisigner.Paused, "the state cannot be stored: "+err.Error())
		return time.Now().Add(5 * w.agent.Poll)
	}
	w.open(w.outcome.Gate)
	w.report()
	next := time.Now().Add(w.agent.Recheck)
	if w.active() {
		next = earliest(w.tellCombiner(ctx), w.tellParent(ctx), w.surveyDue())
	}
	w.show(w.status())
	return next
}

// active reports whether the zone is the agent's business at present.
func (w *worker) active() bool {
	_, named := w.reading.roster.Find(w.agent.Identity)
	return named && w.reading.roster.Fault == nil
}

func (w *worker) inTurn(ctx context.Context, work func(context.Context)) {
	if w.agent.slots.Acquire(ctx, 1) == nil {
		defer w.agent.slots.Release(1)
		work(ctx)
	}
}

// readSigner takes in the signer's latest version, and reports whether there is one.
func (w *worker) readSigner() bool {
	present := w.version()
	if !present.ready || present == w.read {
		return present.ready
	}
	var next reading
	next, w.State.Memory = read(present, w.State.Memory, w.agent.Identity)
	if next.hsync != w.reading.hsync || w.read.zone == nil {
		var peers []dnsname.Name
		if _, named := next.roster.Find(w.agent.Identity); named && len(next.roster.Providers) <= multisigner.MaxProviders {
			for _, provider := range next.roster.Providers {
				peers = append(peers, provider.Identity)
			}
		}
		if err := w.agent.Links.Want(w.origin, peers); err != nil {
			w.agent.Log.Warningf("Zone %s: %v", w.origin, err)
		}
		w.sent = 0
	}
	if !next.same(w.reading) {
		w.moved = time.Now()
	}
	w.read, w.reading = present, next
	w.agent.Contribute(w.origin, next.contribution(w.origin, w.agent.Config)...)
	return true
}

func (w *worker) readInbox() {
	w.mu.Lock()
	inbox := maps.Clone(w.inbox)
	clear(w.inbox)
	w.mu.Unlock()
	for from, payload := range inbox {
		var report multisigner.Report
		var news bool
		err := json.Unmarshal(payload, &report)
		if err != nil {
			err = fmt.Errorf("the report of %s is unreadable: %q", from, fmt.Sprintf("%.200s", err))
		} else {
			w.State, news, err = w.State.Hear(w.reading.roster, w.agent.Identity, from, report)
		}
		if delete(w.refused, from); err != nil {
			w.refused[from] = err.Error()
		} else if news {
			w.moved = time.Now()
		}
	}
	maps.DeleteFunc(w.refused, func(from dnsname.Name, _ string) bool {
		_, named := w.reading.roster.Find(from)
		return !named || !w.active()
	})
}

// surveyDue is soon after a change, and ever later while nothing happens.
func (w *worker) surveyDue() time.Time {
	pause := w.agent.Recheck
	if w.outcome.Busy || w.moved.After(w.survey.At) || w.survey.ParentFault != "" {
		pause = min(w.surveyed.Sub(w.moved)/8, slowestPoll, pause)
	}
	due, soonest := earliest(w.surveyed.Add(pause), w.outcome.Wake), w.surveyed.Add(w.agent.Poll)
	if due.Before(soonest) {
		return soonest
	}
	return due
}

func (w *worker) look(ctx context.Context) {
	survey := w.surveyor.survey(ctx, w.read.zone, append(slices.Clone(w.outcome.Hosts), w.State.Used.Hosts()...))
	if !reflect.DeepEqual(survey.Parent, w.survey.Parent) || !maps.EqualFunc(survey.Hosts, w.survey.Hosts, sameAnswers) {
		w.moved = survey.At
	}
	w.survey, w.surveyed = survey, time.Now()
}

func sameAnswers(a, b multisigner.Host) bool { return reflect.DeepEqual(a.Apexes, b.Apexes) }

func (w *worker) fresh() time.Duration { return w.agent.Recheck + 3*slowestPoll }

func (w *worker) step() error {
	model := multisigner.LeaderFollower
	if agreement, _ := w.agent.Links.Agreed(w.origin); agreement.Model == peering.PeerToPeer {
		model = multisigner.Peer
	}
	// The wall clock is what a restart has in common with this run.
	now := time.Now().Round(0)
	outcome := w.State.Step(multisigner.Facts{
		Zone: w.origin, Self: w.agent.Identity, Roster: w.reading.roster, Model: model, Hosts: w.agent.Hosts, NoCDNSKEY: w.agent.NoCDNSKEY,
		Signer: w.reading.signer, Survey: w.survey, Propagation: w.agent.Propagation, Fresh: w.fresh(),
	}, now)
	if err := w.save(w.after(outcome, w.agent.Combiner != nil)); err != nil {
		return err
	}
	unasked := slices.ContainsFunc(outcome.Hosts, func(host dnsname.Name) bool {
		_, asked := w.survey.Hosts[host]
		return !asked
	})
	if unasked || outcome.Status.Epoch != w.outcome.Status.Epoch {
		w.moved = time.Now()
	}
	w.outcome = outcome
	return nil
}

func (w *worker) save(next row) error {
	encoded, err := json.Marshal(next)
	if err == nil && !bytes.Equal(encoded, w.stored) {
		err = w.agent.saver.save(w.agent.Store, w.key(), encoded)
	}
	if err == nil {
		w.row, w.stored = next, encoded
		w.withheld.Store(next.State.Changeover == multisigner.Withheld)
	}
	return err
}

func (w *worker) report() {
	report := w.State.Report
	if report.Seq == w.sent || w.outcome.Status.Process == multisigner.Ignored || len(w.reading.roster.Providers) > multisigner.MaxProviders {
		return
	}
	w.sent = report.Seq
	payload, err := json.Marshal(report)
	for _, peer := range w.reading.roster.Providers {
		if err == nil && peer.Identity != w.agent.Identity {
			err = w.agent.Links.Send(peer.Identity, w.origin, payload)
		}
	}
	if delete(w.refused, w.agent.Identity); err != nil {
		w.refused[w.agent.Identity] = "this agent's report cannot be sent: " + err.Error()
	}
}

// earliest passes over zero times.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
