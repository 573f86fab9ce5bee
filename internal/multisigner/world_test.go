package multisigner

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
)

// The world runs in ticks of one second. Its keys are random octets under
// algorithm numbers that nothing implements, and "signs" is a list of keys.
const (
	oldAlgorithm, newAlgorithm dnskey.Algorithm = 200, 201

	// propagation covers an unseen server and the parent, which each lag by lag.
	lag, propagation = 1, 2 * time.Second
)

var (
	testZone = dnsname.MustParse("zone.example")
	epoch    = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
)

type ttls struct{ key, ds, ns, data uint32 }

// version is the apex of a signed zone.
type version struct {
	Apex
	cds []dnskey.Public
}

// ownerZone is a version of the unsigned zone.
type ownerZone struct {
	roster Roster
	ns     []dnsname.Name
}

type delegation struct {
	ds []dnskey.Public
	ns []dnsname.Name
}

type message struct {
	from, to *provider
	report   Report
	due      int
}

// provider has the real agent and the real signer's rollovers, and models of the rest.
type provider struct {
	name, host dnsname.Name
	model      Model

	state   State
	outcome Outcome
	survey  Survey
	// What is away is so until that tick.
	agentAway, cutOff, combinerAway, serversAway int

	input    ownerZone
	combined Records
	keys     rollover.KeySet
	policy   rollover.Policy
	// upstream, if set, is whose signed zone the provider serves.
	upstream *provider
	// rehearses has its agent see its signer even so.
	rehearses bool
	// alsoOffers are name servers that it offers besides its own.
	alsoOffers []dnsname.Name
	// hidden has it offer none of its own.
	hidden bool
	// reckless has its signer ignore the gate.
	reckless bool
	// versions ends with the one that a survey sees.
	versions []version
}

type world struct {
	t   testing.TB
	rng *rand.Rand
	now int
	ttl ttls
	// told is what agents take the TTLs to be.
	told ttls
	// loss is the chance that a message or a question goes astray.
	loss float64

	providers []*provider
	owner     ownerZone
	// idleOwner does not follow advice.
	idleOwner bool
	network   []message

	parent  delegation
	pending *delegation
	// deleg lists the hosts of the parent's DELEG RRset.
	deleg []dnsname.Name
	// laxParent believes any one server, and deafParent none.
	laxParent, deafParent bool

	// nextKey, if set, is the next that a signer makes.
	nextKey *dnskey.Public

	caches caches
	trace  []string
}

func newWorld(t testing.TB, seed uint64, ttl ttls) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 7)), ttl: ttl, told: ttl}
	for _, name := range []string{"a", "b", "c"} {
		p := &provider{name: dnsname.MustParse("agent." + name), host: dnsname.MustParse("ns." + name), model: Peer}
		p.policy = rollover.Policy{Algorithm: oldAlgorithm, Scheme: rollover.Split, Propagation: propagation}
		w.providers = append(w.providers, p)
	}
	return w
}

// start puts the first provider into service, alone.
func (w *world) start(byAgents bool) *world {
	first := w.providers[0]
	w.owner = ownerZone{Roster{Providers: []Provider{{first.name, true, true}}, NSByAgents: byAgents}, []dnsname.Name{first.host}}
	for _, p := range w.providers {
		p.input = w.owner
		w.sign(p)
	}
	w.parent = delegation{first.versions[0].KeySigners, w.owner.ns}
	return w
}

func (w *world) clock() time.Time       { return epoch.Add(time.Duration(w.now) * time.Second) }
func (w *world) chance(p float64) bool  { return w.rng.Float64() < p }
func (p *provider) serving() version    { return p.versions[len(p.versions)-1] }
func (p *provider) plan() Plan          { return p.state.Report.Plan }
func (w *world) dark(p *provider) bool  { return w.now < p.serversAway }
func (w *world) named(p *provider) bool { return w.owner.roster.names(p.name) }

func (w *world) on(p *provider) bool {
	record, _ := w.owner.roster.Find(p.name)
	return record.On
}

func (w *world) log(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf("%4d ", w.now)+fmt.Sprintf(format, args...))
}

func (w *world) at(host dnsname.Name) *provider {
	return w.providers[slices.IndexFunc(w.providers, func(p *provider) bool { return p.host == host })]
}

// designate gives a provider an HSYNC record.
func (w *world) designate(p *provider, on bool) {
	w.strike(p)
	roster := &w.owner.roster
	roster.Providers = append(roster.Providers, Provider{p.name, on, p.upstream == nil})
	slices.SortFunc(roster.Providers, func(a, b Provider) int { return strings.Compare(string(a.Identity), string(b.Identity)) })
	w.log("owner: %s is on: %t", p.name, on)
}

// strike deletes it.
func (w *world) strike(p *provider) {
	w.owner.roster.Providers = slices.DeleteFunc(slices.Clone(w.owner.roster.Providers), func(r Provider) bool { return r.Identity == p.name })
}

func (w *world) roll(p *provider, role rollover.Role) {
	key, _ := p.keys.Current(role)
	p.keys, _ = p.keys.Roll(key.Tag())
	w.log("%s: roll %s %d", p.name, role, key.Tag())
}

func (w *world) mint(algorithm dnskey.Algorithm, flags uint16, taken func(uint16) bool) (dnskey.Public, error) {
	if key := w.nextKey; key != nil {
		w.nextKey = nil
		return *key, nil
	}
	for {
		key := dnskey.Public{Flags: flags, Algorithm: algorithm, Key: string(binary.BigEndian.AppendUint64(nil, w.rng.Uint64()))}
		if !taken(key.Tag()) {
			return key, nil
		}
	}
}

// sign runs a provider's signer, and serves the result.
func (w *world) sign(p *provider) {
	next := version{Apex: Apex{Keys: slices.Clone(p.combined.DNSKEY), CSYNC: p.combined.CSYNC, NS: p.combined.NS}, cds: p.combined.CDS}
	if next.CDS = Digests(testZone, next.cds); next.NS == nil {
		next.NS = p.input.ns
	}
	gate := rollover.Gate{Group: p.outcome.Gate}
	facts := rollover.Facts{Origin: testZone, KeyTTL: w.ttl.key, DataTTL: w.ttl.data, Resigned: true, Grouped: !p.reckless}
	outcome, err := p.keys.Next(p.policy, facts, gate, w.clock(), w.mint)
	if err != nil {
		w.t.Fatal(err)
	}
	for _, r := range outcome.Keys.Rollovers {
		if r.Since.Equal(w.clock()) {
			w.log("%s: %s rollover %v to %v, %s", p.name, r.Kind, r.Out, r.In, r.Stage)
		}
	}
	p.keys = outcome.Keys
	for _, key := range p.keys.Keys {
		use, public := p.keys.Use(key), key.DNSKEY.Public
		if use.Published {
			next.Keys = append(next.Keys, public)
		}
		if use.SignsKeys {
			next.KeySigners = append(next.KeySigners, public)
		}
		if use.SignsData {
			next.DataSigners = append(next.DataSigners, public)
		}
	}
	next.Algorithms = algorithmsOf(next.DataSigners)
	if p.upstream != nil {
		next = p.upstream.serving()
	}
	p.versions = append(p.versions[max(len(p.versions)-lag, 0):], next)
}

func (w *world) signerOf(p *provider) Signer {
	s := Signer{Algorithms: p.serving().Algorithms, DataTTL: w.told.data, NS: p.serving().NS}
	for _, key := range p.keys.Keys {
		if use := p.keys.Use(key); use.Published && (p.upstream == nil || p.rehearses) {
			s.Keys = append(s.Keys, OwnKey{key.DNSKEY.Public, use.SignsKeys, use.SignsData, key.Role != rollover.KSK, use.ForParent})
		}
	}
	return s
}

func (w *world) look(p *provider) Survey {
	s := Survey{At: w.clock(), Hosts: map[dnsname.Name]Host{}}
	if w.now < p.cutOff || w.chance(w.loss/4) {
		s.ParentFault = "silent"
	} else {
		s.Parent = []Delegation{{DS: Digests(testZone, w.parent.ds), NS: w.parent.ns, DELEG: w.deleg, DSTTL: w.told.ds, NSTTL: w.told.ns}}
	}
	for _, host := range slices.Concat(p.outcome.Hosts, w.parent.ns) {
		if other := w.at(host); w.dark(other) || other != p && w.now < p.cutOff || w.chance(w.loss/8) {
			s.Hosts[host] = Host{Fault: "silent"}
		} else {
			apex := other.serving().Apex
			apex.DataSigners = missing(apex.DataSigners, missing(apex.DataSigners, apex.Keys))
			apex.KeyTTL, apex.NSTTL = w.told.key, w.told.ns
			s.Hosts[host] = Host{Apexes: []Apex{apex}}
		}
	}
	return s
}

func (w *world) facts(p *provider) Facts {
	hosts := slices.Clone(p.alsoOffers)
	if !p.hidden {
		hosts = append(hosts, p.host)
	}
	return Facts{
		Zone: testZone, Self: p.name, Roster: p.input.roster, Model: p.model, Hosts: hosts,
		Signer: w.signerOf(p), Survey: p.survey, Propagation: propagation, Fresh: 10 * time.Second,
	}
}

// act runs a provider's agent, which stores its state and then may crash before any effect.
func (w *world) act(p *provider) {
	if !w.chance(w.loss) {
		p.survey = w.look(p)
	}
	before := p.plan()
	p.outcome = p.state.Step(w.facts(p), w.clock())
	p.state = p.outcome.State
	if plan := p.plan(); plan.Epoch != before.Epoch {
		w.log("%s: %s", p.name, describe(plan))
	}
	if w.chance(w.loss / 30) {
		w.crash(p, w.rng.IntN(20))
		return
	}
	if records := p.outcome.Records; records != nil && w.now >= p.combinerAway && !w.chance(w.loss) {
		p.combined = *records
	}
	for _, peer := range w.providers {
		if peer == p || !p.input.roster.names(peer.name) || p.outcome.Status.Process == Ignored ||
			peer.state.Heard[p.name].Seq == p.state.Report.Seq || w.chance(w.loss) {
			continue
		}
		w.network = append(w.network, message{p, peer, p.state.Report, w.now})
		if w.chance(w.loss) { // the same again, much later
			w.network = append(w.network, message{p, peer, p.state.Report, w.now + w.rng.IntN(60)})
		}
		if w.chance(w.loss) {
			w.network[len(w.network)-1].due += w.rng.IntN(8)
		}
	}
}

// crash leaves an agent with what it has stored.
func (w *world) crash(p *provider, ticks int) {
	stored, err := json.Marshal(p.state)
	if p.state = (State{}); err == nil {
		err = json.Unmarshal(stored, &p.state)
	}
	if err != nil {
		w.t.Fatal(err)
	}
	p.outcome, p.survey, p.agentAway = Outcome{}, Survey{}, max(p.agentAway, w.now+ticks)
}

func (w *world) deliver() {
	w.network = slices.DeleteFunc(w.network, func(m message) bool {
		if m.due <= w.now && w.now >= max(m.to.agentAway, m.to.cutOff, m.from.cutOff) {
			m.to.state, _, _ = m.to.state.Hear(m.to.input.roster, m.to.name, m.from.name, m.report)
		}
		return m.due <= w.now
	})
}

// scan is the parent, which reads CDS and CSYNC and acts a tick later.
func (w *world) scan() {
	if w.pending != nil {
		w.parent, w.pending = *w.pending, nil
		w.log("parent: DS %s NS %s", tags(w.parent.ds), joined(w.parent.ns))
	}
	var answers []version
	for _, host := range w.parent.ns {
		if p := w.at(host); !w.dark(p) {
			answers = append(answers, p.serving())
		}
	}
	if len(answers) == 0 || w.deafParent || w.chance(2*w.loss) {
		return
	}
	one, next := answers[w.rng.IntN(len(answers))], w.parent
	agreed := func(differs func(version) bool) bool { return w.laxParent || !slices.ContainsFunc(answers, differs) }
	if w.laxParent && slices.ContainsFunc(w.parent.ns, func(host dnsname.Name) bool { return !w.named(w.at(host)) }) {
		return // to believe a provider that is gone is beyond what agents can make safe
	}
	if len(one.cds) > 0 && agreed(func(v version) bool { return !sameSet(v.cds, one.cds) }) {
		next.ds = one.cds
	}
	if one.CSYNC && agreed(func(v version) bool { return !v.CSYNC || !sameSet(v.NS, one.NS) }) {
		next.ns = one.NS
	}
	if !sameSet(next.ds, w.parent.ds) || !sameSet(next.ns, w.parent.ns) {
		w.pending = &next
	}
}

// heed has the owner do what the status of an agent that is up to date advises.
func (w *world) heed(p *provider) {
	if w.idleOwner || !w.named(p) || p.state.Report.Roster != w.owner.roster.Digest() {
		return
	}
	for _, advice := range p.outcome.Status.Advice {
		for _, other := range w.providers {
			switch {
			case !strings.Contains(advice, other.host.String()):
			case strings.Contains(advice, "to add") && w.on(other) && !slices.Contains(w.owner.ns, other.host):
				w.owner.ns = append(slices.Clone(w.owner.ns), other.host)
			case strings.Contains(advice, "to remove") && !w.on(other) && len(w.owner.ns) > 1:
				w.owner.ns = missing(w.owner.ns, []dnsname.Name{other.host})
			case strings.Contains(advice, "by hand") && !w.named(other) && len(w.parent.ns) > 1 && w.pending == nil && w.chance(0.1):
				w.pending = &delegation{w.parent.ds, missing(w.parent.ns, []dnsname.Name{other.host})}
			}
		}
	}
}

// tick runs everything once, and returns what breaks an invariant.
func (w *world) tick() error {
	w.now++
	for _, at := range w.rng.Perm(len(w.providers)) {
		p := w.providers[at]
		if w.now >= p.combinerAway && !w.chance(w.loss) {
			p.input = w.owner
		}
		if w.now >= p.agentAway {
			w.act(p)
			w.heed(p)
			w.deliver()
		}
		w.sign(p)
	}
	w.scan()
	return w.caches.check(w)
}

// until runs the world until it is as wanted.
func (w *world) until(ticks int, unmet func() string) error {
	for range ticks {
		if err := w.tick(); err != nil {
			return err
		}
		if unmet() == "" {
			return nil
		}
	}
	return fmt.Errorf("%w: %s", errStuck, unmet())
}

// unfinished says what keeps the world from being just as the owner asks.
func (w *world) unfinished() string {
	var want delegation
	var keys []dnskey.Public
	for _, p := range w.providers {
		if w.on(p) {
			want.ds, keys = append(want.ds, p.serving().KeySigners...), append(keys, p.serving().DataSigners...)
		}
		if w.on(p) && !p.hidden {
			want.ns = append(want.ns, p.host)
		}
	}
	if !sameSet(w.parent.ns, want.ns) || !sameSet(w.parent.ds, want.ds) {
		return "the parent"
	}
	for _, p := range w.providers {
		served, status := p.serving(), p.outcome.Status
		switch {
		case !w.named(p):
		case p.state.Report.Roster != w.owner.roster.Digest(), status.Process != map[bool]Process{true: Idle, false: Left}[w.on(p)]:
			return p.name.String() + " is at " + string(status.Process)
		case !w.on(p):
		case len(p.keys.Rollovers) > 0 || slices.ContainsFunc(p.keys.Keys, func(k rollover.Key) bool { return k.Retire }),
			p.keys.Keys[0].DNSKEY.Algorithm != p.policy.Algorithm:
			return "the signer of " + p.name.String()
		case !sameSet(served.Keys, slices.Concat(keys, served.KeySigners)) || !sameSet(served.NS, want.ns) || served.CSYNC || served.cds != nil:
			return "the zone at " + p.host.String()
		case len(status.Alarms) > 0:
			return status.Alarms[0]
		}
	}
	return ""
}

func describe(plan Plan) string {
	return fmt.Sprintf("epoch %d of %v: %s", plan.Epoch, plan.Members, plan)
}

func (w *world) story() string {
	lines := slices.Clone(w.trace[max(len(w.trace)-60, 0):])
	for _, p := range w.providers {
		lines = append(lines, fmt.Sprintf("%s: %s, step %q, %v %v", p.name, p.outcome.Status.Process, p.outcome.Status.Step, p.outcome.Status.Waits, p.outcome.Status.Alarms))
	}
	return fmt.Sprintf("TTLs %+v, NSMgmt by agents %t, lax parent %t\n%s", w.ttl, w.owner.roster.NSByAgents, w.laxParent, strings.Join(lines, "\n"))
}
