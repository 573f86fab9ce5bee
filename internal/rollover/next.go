package rollover

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// Scheme says whether one key does all the signing.
type Scheme string

// The schemes.
const (
	Split    Scheme = "split"
	Combined Scheme = "csk"
)

func (s Scheme) roles() []Role {
	if s == Combined {
		return []Role{CSK}
	}
	return []Role{KSK, ZSK}
}

// Policy is what the operator wants. Keys that differ from it are rolled.
type Policy struct {
	// Without an Algorithm or a Scheme, that of the imported keys holds, or else
	// the zone's present one, or else ECDSA P-256 with a KSK and a ZSK.
	Algorithm dnskey.Algorithm
	Scheme    Scheme
	// AlgorithmFrom is the earliest start of a rollover to Algorithm.
	AlgorithmFrom time.Time
	// Import lists the operator's own keys. Each is brought in once.
	Import []dnskey.Public
	// A key without a lifetime is replaced on request only. KSKLifetime is also a CSK's.
	ZSKLifetime, KSKLifetime time.Duration
	// ADT asks for that flag even while the zone holds no DELEG.
	ADT bool
	// Propagation is how long a change takes to reach every secondary.
	Propagation time.Duration
	// ParentTTL is how long the old DS RRset may stay in caches after an
	// operator has confirmed the new one.
	ParentTTL time.Duration
}

// Check reports what makes a policy impossible.
func (p Policy) Check() error {
	var entry, other int
	for _, key := range p.Import {
		switch {
		case key.Flags&dns.ZONE == 0 || key.Flags&dns.REVOKE != 0:
			return fmt.Errorf("key %d is revoked or is no zone key", key.Tag())
		case key.Algorithm != p.Import[0].Algorithm:
			return errors.New("the imported keys are of more than one algorithm")
		case key.Flags&dns.SEP != 0:
			entry++
		default:
			other++
		}
	}
	if entry > 1 || other > 1 {
		return errors.New("import one KSK and one ZSK, or one CSK: let a rollover under way end first")
	}
	return nil
}

// Facts is what has been observed.
type Facts struct {
	Origin dnsname.Name
	// Serving is since when the zone has been served without a break.
	Serving time.Time
	// ServedUnsigned says that caches may hold the zone without signatures.
	ServedUnsigned bool
	// KeyTTL is that of the DNSKEY RRset, DataTTL the highest of any signed one.
	KeyTTL, DataTTL uint32
	HoldsDELEG      bool
	// Resigned says that all data is signed by just the keys that this key set says.
	Resigned bool
	// Foreign lists the keys of others in the DNSKEY RRset, written with ForeignTTL.
	Foreign    []dnskey.Public
	ForeignTTL uint32
	// Grouped says that the zone has HSYNC records.
	Grouped bool
	// WrittenCDS says that the zone comes with CDS or CDNSKEY records.
	WrittenCDS bool
}

// Mint makes and keeps a key with a tag that taken does not reject.
type Mint func(algorithm dnskey.Algorithm, flags uint16, taken func(tag uint16) bool) (dnskey.Public, error)

// Outcome is the result of Next.
type Outcome struct {
	Keys  KeySet
	Waits []Wait
	// Wake is when to call Next again if no fact changes and no gate opens
	// before. It is zero if there is no such time.
	Wake time.Time
}

// step is one call of Next.
type step struct {
	KeySet
	policy Policy
	facts  Facts
	gate   Gate
	now    time.Time
	mint   Mint
	wake   time.Time
}

// Next ends each stage that is over, and starts the rollovers that are due.
func (s KeySet) Next(policy Policy, facts Facts, gate Gate, now time.Time, mint Mint) (Outcome, error) {
	if err := errors.Join(policy.Check(), s.check()); err != nil {
		return Outcome{}, err
	}
	if facts.Grouped && gate.Group != nil {
		gate.Parent, gate.Signers = gate.Group, gate.Group
	} else {
		gate.Group = nil
	}
	st := &step{KeySet: s.clone(), policy: policy, facts: facts, gate: gate, now: now, mint: mint}
	st.Grouped = facts.Grouped
	st.Stranded = (s.Grouped || s.Stranded) && !facts.Grouped && len(facts.Foreign) > 0 && !facts.WrittenCDS
	spread := now.Add(policy.Propagation)
	st.KeyTTL, st.DataTTL = st.KeyTTL.seeing(facts.KeyTTL, spread), st.DataTTL.seeing(max(facts.DataTTL, facts.KeyTTL), spread)
	st.advance()
	for _, decide := range []func() error{st.first, st.begin, st.flagADT} {
		if err := decide(); err != nil {
			return Outcome{}, err
		}
	}
	st.facts.Resigned = false // it was not said of a stage that has just begun
	var waits []Wait
	for _, r := range st.Rollovers {
		wait, wake := st.watch(r)
		waits = append(waits, wait)
		st.wakeAt(wake)
	}
	return Outcome{Keys: st.KeySet, Waits: waits, Wake: st.wake}, nil
}

// check refuses a stored set that this version of the package did not make.
func (s KeySet) check() error {
	for _, r := range s.Rollovers {
		tags := slices.Concat(r.In, r.Out)
		if !slices.Contains(stages[r.Kind], r.Stage) || len(s.keys(tags)) != len(tags) || len(r.Out) == 0 && r.Kind != FirstKeys {
			return fmt.Errorf("the stored %q rollover, at stage %q, makes no sense", r.Kind, r.Stage)
		}
	}
	return nil
}

func (st *step) wakeAt(at time.Time) {
	if !at.IsZero() && (st.wake.IsZero() || at.Before(st.wake)) {
		st.wake = at
	}
}

// advance moves each rollover by one stage at most, so that the zone shows every stage.
func (st *step) advance() {
	var running []Rollover
	for _, r := range st.Rollovers {
		wait, _ := st.watch(r)
		if r = wait.Rollover; wait.Hold != NoHold || st.now.Before(wait.Until) {
			running = append(running, r)
			continue
		}
		if r.Stage == Publish {
			for _, tag := range r.In {
				st.Keys[st.index(tag)].Active = st.now
			}
		}
		if rest := stages[r.Kind][slices.Index(stages[r.Kind], r.Stage)+1:]; len(rest) > 0 {
			running = append(running, r.enter(rest[0], st.now))
		} else {
			st.Keys = slices.DeleteFunc(st.Keys, func(k Key) bool { return slices.Contains(r.Out, k.Tag()) })
		}
	}
	st.Rollovers = running
}

// first gives a zone its first keys. Imported keys may be in use already, so
// they are taken just as they are, and a rollover then meets the policy.
func (st *step) first() error {
	if len(st.Keys) > 0 {
		return nil
	}
	algorithm, scheme := cmp.Or(st.policy.Algorithm, dnskey.ECDSAP256), st.policy.Scheme
	if imported := st.policy.Import; len(imported) > 0 {
		algorithm, scheme = imported[0].Algorithm, map[int]Scheme{1: Combined, 2: Split}[len(imported)]
	}
	in, err := st.add(algorithm, scheme.roles()...)
	for i := range st.Keys {
		st.Keys[i].Active = st.now
	}
	if st.facts.ServedUnsigned {
		st.Rollovers = append(st.Rollovers, Rollover{Kind: FirstKeys, In: in}.enter(Introduce, st.now))
	}
	return err
}

// offered lists the imported keys that have not been brought in.
func (st *step) offered() []dnskey.Public {
	return slices.DeleteFunc(slices.Clone(st.policy.Import), func(key dnskey.Public) bool {
		return slices.Contains(st.Imported, Public{key}) || slices.ContainsFunc(st.Keys, func(k Key) bool { return k.DNSKEY.Public == key })
	})
}

// offeredFor returns the imported key that waits for a role.
func (st *step) offeredFor(role Role, algorithm dnskey.Algorithm) (dnskey.Public, bool) {
	for _, key := range st.offered() {
		if key.Algorithm == algorithm && role != ADT &&
			(role.signsKeys() == (key.Flags&dns.SEP != 0) || role == CSK && len(st.policy.Import) == 1) {
			return key, true
		}
	}
	return dnskey.Public{}, false
}

// begin starts rollovers. One that replaces all keys waits for the others to
// end, but a KSK that waits for the parent does not hold up the ZSK.
func (st *step) begin() error {
	signing := slices.DeleteFunc(slices.Clone(st.Keys), func(k Key) bool { return k.Role == ADT })
	algorithm, scheme := signing[0].DNSKEY.Algorithm, Split
	if signing[0].Role == CSK {
		scheme = Combined
	}
	wantAlgorithm, wantScheme := algorithm, scheme
	if offered := st.offered(); len(offered) > 0 {
		if wantAlgorithm = offered[0].Algorithm; len(st.policy.Import) == 2 {
			wantScheme = Split
		}
	}
	wantAlgorithm, wantScheme = cmp.Or(st.policy.Algorithm, wantAlgorithm), cmp.Or(st.policy.Scheme, wantScheme)
	if wantAlgorithm != algorithm && st.now.Before(st.policy.AlgorithmFrom) {
		wantAlgorithm = algorithm
		st.wakeAt(st.policy.AlgorithmFrom)
	}
	if len(st.Rollovers) == 0 && wantAlgorithm != algorithm {
		return st.start(RollAlgorithm, signing, wantAlgorithm, wantScheme.roles()...)
	}
	if len(st.Rollovers) == 0 && wantScheme != scheme {
		return st.start(RollCSK, signing, algorithm, wantScheme.roles()...)
	}
	for _, key := range signing {
		if _, rolling := st.rolloverOf(key); !rolling && st.due(key) {
			if err := st.start(Kind(key.Role), []Key{key}, algorithm, key.Role); err != nil {
				return err
			}
		}
	}
	return nil
}

// due reports whether a key's successor should be published now.
func (st *step) due(key Key) bool {
	_, offered := st.offeredFor(key.Role, key.DNSKEY.Algorithm)
	unwantedADT := key.hasADT() && !st.wantsADT() && !slices.Contains(st.Imported, key.DNSKEY)
	if key.Retire || offered || unwantedADT {
		return true
	}
	lifetime := st.policy.KSKLifetime
	if key.Role == ZSK {
		lifetime = st.policy.ZSKLifetime
	}
	if lifetime == 0 {
		return false
	}
	// The successor takes over when the lifetime ends (RFC 7583 section 3.2.1).
	at := key.Active.Add(max(lifetime-st.policy.Propagation-seconds(st.KeyTTL.TTL), lifetime/2))
	if st.now.Before(at) {
		st.wakeAt(at)
	}
	return !st.now.Before(at)
}

func (st *step) start(kind Kind, out []Key, algorithm dnskey.Algorithm, roles ...Role) (err error) {
	r := Rollover{Kind: kind}
	for _, key := range out {
		r.Out = append(r.Out, key.Tag())
	}
	r.In, err = st.add(algorithm, roles...)
	st.Rollovers = append(st.Rollovers, r.enter(stages[kind][0], st.now))
	return err
}

// add adds a key for each role, imported or new, and returns their tags.
func (st *step) add(algorithm dnskey.Algorithm, roles ...Role) (tags []uint16, err error) {
	for _, role := range roles {
		key, offered := st.offeredFor(role, algorithm)
		switch {
		case !offered:
			if key, err = st.mint(algorithm, st.flags(role), st.taken); err != nil {
				return nil, fmt.Errorf("making a %s key: %w", role, err)
			}
		case st.index(key.Tag()) >= 0:
			return nil, fmt.Errorf("the imported key %d has the tag of another key of the zone", key.Tag())
		default:
			st.Imported = append(st.Imported, Public{key})
		}
		st.Keys, tags = append(st.Keys, Key{DNSKEY: Public{key}, Role: role}), append(tags, key.Tag())
	}
	return tags, nil
}

// flags never puts ADT on a key with a DS, where only the parent could take it off again.
func (st *step) flags(role Role) uint16 {
	switch {
	case role.signsKeys():
		return dnskey.FlagsKSK
	case st.wantsADT():
		return dnskey.FlagsZSK | rr.FlagADT
	}
	return dnskey.FlagsZSK
}

func (st *step) taken(tag uint16) bool {
	has := func(key dnskey.Public) bool { return key.Tag() == tag }
	return st.index(tag) >= 0 || slices.ContainsFunc(st.facts.Foreign, has) || slices.ContainsFunc(st.policy.Import, has)
}

func (st *step) wantsADT() bool { return st.policy.ADT || st.facts.HoldsDELEG }

// flagADT publishes an ADT key for just as long as the flag is wanted and no
// other key has it. That key signs nothing, so it comes and goes without a wait.
func (st *step) flagADT() error {
	var algorithms []dnskey.Algorithm
	needed := st.wantsADT()
	for _, key := range st.Keys {
		if key.Role != ADT && st.Use(key).Published {
			algorithms, needed = append(algorithms, key.DNSKEY.Algorithm), needed && !key.hasADT()
		}
	}
	st.Keys = slices.DeleteFunc(st.Keys, func(key Key) bool {
		return key.Role == ADT && (!needed || !slices.Contains(algorithms, key.DNSKEY.Algorithm))
	})
	if !needed || st.HasADT() {
		return nil
	}
	_, err := st.add(algorithms[len(algorithms)-1], ADT)
	return err
}
