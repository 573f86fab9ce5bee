package live

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Derivation is the part of a Config that says what the server adds to a zone.
type Derivation struct {
	// Sign is nil unless the zone is signed here.
	Sign *Signing
	// Unsign lets a zone that was signed here be served without.
	Unsign bool
	// Gate is where other plugins offer what rollovers wait for.
	Gate rollover.Gate
	// DELEGFromNS gives each cut a DELEG RRset that follows its NS and glue.
	DELEGFromNS bool
}

// Signing says how a zone is signed. It does not change once it is in effect.
type Signing struct {
	signer.Settings
	// Policy.Import is filled from KeyFiles.
	Policy rollover.Policy
	// KeyFiles names the BIND key files to import. Keys are written to KeyDir,
	// unless it is empty, and to the store, unless FilesOnly is set.
	KeyFiles  []string
	KeyDir    string
	FilesOnly bool
	// These hold, by key tag, what the operator would otherwise say by Roll,
	// ConfirmParent and ConfirmSigners.
	Roll, AtParent, AtSigners []uint16
}

// discards reports whether written records of a type give way to the signer's.
func (c Derivation) discards(rrtype uint16) bool { return c.Sign != nil && signer.Replaces(rrtype) }

// derived is what a version's derived records were made with.
type derived struct {
	stored storedKeys
	// checked is false until the whole zone has been looked at since it was opened.
	checked     bool
	delegFromNS bool

	// The rest is zero unless the zone is signed here.
	keyring *keyring
	signer  *signer.Signer
	census  signer.Census
	waits   []rollover.Wait
	wake    time.Time
	// generation rises when other keys are to sign the data.
	generation uint64
}

// unsigning reports whether config ends the zone's signing.
func (s derived) unsigning(config Config) bool { return s.stored.Signed && config.Sign == nil }

// chores are what a draft asks of the signer, besides following its edits.
type chores struct {
	keys  bool // see whether a rollover can go on
	renew []dnsname.Name
	// order, if set, is an operator's change to the key set.
	order func(rollover.KeySet) (rollover.KeySet, error)
}

var (
	errNeedsDELEG  = errors.New("that needs `deleg` in the server block, and every secondary must know DELEG first")
	errSignedDELEG = fmt.Errorf("a signed zone with a DELEG record has a key with the ADT flag: %w", errNeedsDELEG)
)

// checkDerivation refuses a configuration that would break the zone, and reads its keys.
func (d *draft) checkDerivation() error {
	config, state := d.config, &d.head.derived
	switch {
	case state.unsigning(config) && !config.Unsign:
		return errors.New("it has been signed so far, and without its signatures it is bogus for as long as its parent has a DS: " +
			"put `sign` back, or write `sign off` once the DS is gone and its TTL has passed")
	case config.DELEGFromNS && d.verbatim():
		return errors.New("deleg_from_ns cannot add records to a zone that must be served as it came, unless it has `sign`")
	case config.DELEGFromNS && !config.DELEGAware:
		return fmt.Errorf("deleg_from_ns adds DELEG records: %w", errNeedsDELEG)
	case config.Sign == nil:
		return nil
	}
	if err := config.Sign.Check(d.txn.Origin()); err != nil {
		return err
	}
	if state.keyring == nil || state.keyring.config != config.Sign {
		ring, err := openKeyring(d.txn.Origin(), config.Sign, state.stored)
		if err != nil {
			return err
		}
		state.keyring = ring
	}
	if _, err := state.keyring.obey(state.stored.Keys, time.Now()); err != nil || config.DELEGAware {
		return err
	}
	if config.Sign.Policy.ADT || state.keyring.importsADT(state.stored.Keys) {
		return fmt.Errorf("a key with the ADT flag promises DELEG-aware referrals: %w", errNeedsDELEG)
	}
	for _, key := range state.stored.Keys.Keys {
		if key.Role == rollover.ZSK && key.DNSKEY.Flags&rr.FlagADT != 0 {
			return fmt.Errorf("keep `deleg` in the server block until ZSK %d, which has the ADT flag, is gone: "+
				"it is replaced once the zone has no DELEG and no `adt`", key.Tag())
		}
	}
	for node := range d.txn.Names().All() {
		if set := node.Set(rr.TypeDELEG); !set.Empty() && !set.Derived {
			return fmt.Errorf("%s: %w", node.Name(), errSignedDELEG)
		}
	}
	return nil
}

// verbatim reports whether the zone must be served just as it was written.
func (d *draft) verbatim() bool { return d.preSigned() || d.config.Mirrors() }

// derive brings a draft's derived records into line with the rest of it. Edited
// says that the draft differs from the version in service, and so has its new
// serial; changed says the same afterwards. The caller holds z.writing.
func (z *Zone) derive(d *draft, edited bool) (changed bool, err error) {
	state, sign := &d.head.derived, d.config.Sign
	if !d.apex.Has(dns.TypeSOA) {
		return edited, nil // there is no zone yet
	}
	if sign != nil && (state.keyring == nil || state.keyring.config != sign) {
		if err := d.checkDerivation(); err != nil {
			return false, err
		}
	}
	job := signer.Job{Now: time.Now(), Due: d.chores.renew, Progress: z.progress()}
	job.Whole = !state.checked || state.delegFromNS != d.config.DELEGFromNS || (sign == nil) != (state.signer == nil)
	d.chores.keys = d.chores.keys || job.Whole || sign != nil && state.keyring != z.head.derived.keyring
	if !edited && !d.chores.keys && len(job.Due) == 0 {
		return false, nil
	}
	state.checked, state.delegFromNS = true, d.config.DELEGFromNS

	if d.config.DELEGFromNS {
		signer.DeriveDELEG(d.txn, job.Whole)
	} else if job.Whole {
		signer.RemoveDELEG(d.txn)
	}
	d.apex = d.apex.Keep(func(set zone.RRset) bool { return !d.config.discards(set.Type) })
	job.Written = d.apex
	if sign != nil {
		err = z.sign(d, job)
	} else {
		z.unsign(d)
		d.digest()
	}
	if err != nil || edited {
		return edited, err
	}
	return d.raiseSerial(job)
}

// raiseSerial makes a new version of a draft in which only derived records
// changed, if any did.
func (d *draft) raiseSerial(job signer.Job) (changed bool, err error) {
	if diff, tracked := d.txn.Diff(); tracked && len(diff) == 0 {
		return false, nil
	}
	if d.verbatim() {
		return true, nil
	}
	d.txn.Put(d.txn.Origin(), zone.WithSerial(d.txn.Apex().Set(dns.TypeSOA), d.txn.SOA().Serial+1))
	if s := d.head.derived.signer; s != nil {
		return true, s.SignSerial(d.txn, job)
	}
	d.digest()
	return true, nil
}

func (d *draft) digest() {
	if d.apex.Has(dns.TypeZONEMD) && !d.verbatim() {
		signer.Digest(d.txn, d.apex)
	}
}

func (z *Zone) unsign(d *draft) {
	if state := &d.head.derived; state.stored.Signed {
		signer.Unsign(d.txn, d.apex)
		// The keys stay, so that signing again undoes a mistake.
		*state = derived{stored: storedKeys{Keys: state.stored.Keys, Private: state.stored.Private}, checked: true, delegFromNS: state.delegFromNS}
		d.writes = append(d.writes, z.disk.putKeys(state.stored))
		d.note("it is no longer signed")
	}
}

func (z *Zone) sign(d *draft, job signer.Job) error {
	state, before := &d.head.derived, z.head.derived
	state.census = state.census.After(d.txn, job.Whole)
	if state.census.DELEG > 0 && !d.config.DELEGAware {
		return errSignedDELEG
	}
	sameFacts := state.census.MaxTTL == before.census.MaxTTL && (state.census.DELEG > 0) == (before.census.DELEG > 0) &&
		d.apex.Set(dns.TypeSOA).TTL == z.head.apex.Set(dns.TypeSOA).TTL &&
		d.apex.Has(rr.TypeHSYNC) == state.stored.Keys.Grouped && !state.stored.Keys.Stranded
	if d.chores.keys = d.chores.keys || !sameFacts; d.chores.keys {
		if err := z.stepKeys(d, job.Now); err != nil {
			return err
		}
	}
	made, err := state.signer.Sign(z.life, d.txn, job)
	if took := time.Since(job.Now); err == nil && took > progressEvery {
		z.log.Infof("Zone %s: made %d signatures in %s", z.origin, made, took.Round(100*time.Millisecond))
	}
	return err
}

// stepKeys gives a draft the next key set, to be stored with it.
func (z *Zone) stepKeys(d *draft, now time.Time) (err error) {
	state, config := &d.head.derived, d.config.Sign
	keys, ring := state.stored.Keys, state.keyring.session()
	if !state.stored.Signed && len(keys.Keys) > 0 {
		keys = keys.Resume(now)
	}
	if keys, err = ring.obey(keys, now); err == nil && d.chores.order != nil {
		keys, err = d.chores.order(keys)
	}
	if err != nil {
		return err
	}
	if z.expired() { // so its own secondaries get nothing either
		z.upkeep.serving = now
	}
	facts := rollover.Facts{
		Origin: z.origin, Serving: z.upkeep.servingSince(now), ServedUnsigned: d.txn.Base().Names().Len() > 0,
		KeyTTL: config.DNSKEYTTL(d.apex), DataTTL: state.census.MaxTTL, HoldsDELEG: state.census.DELEG > 0,
		Resigned: state.signer != nil && z.upkeep.resigned == state.generation,
		Foreign:  signer.Foreign(d.apex, ring.own(keys)), ForeignTTL: d.apex.Set(dns.TypeDNSKEY).TTL,
		Grouped: d.apex.Has(rr.TypeHSYNC), WrittenCDS: d.apex.Has(dns.TypeCDS) || d.apex.Has(dns.TypeCDNSKEY),
	}
	outcome, err := keys.Next(ring.policy, facts, d.config.Gate, now, ring.mint)
	if err != nil {
		return err
	}
	if len(keys.Keys) == 0 && len(facts.Foreign) > 0 && len(config.KeyFiles) == 0 {
		d.note("it gets new keys, beside the DNSKEY records that it came with: " +
			"if the parent's DS names only those, import them with `key`, or the zone is bogus")
	}
	next, err := ring.signer(outcome.Keys)
	if err != nil {
		return err
	}
	if state.signer == nil || !slices.Equal(dataKeys(next), dataKeys(state.signer)) {
		state.generation = z.upkeep.nextGeneration()
	}
	if stored := ring.stored(outcome.Keys); !stored.equal(state.stored) {
		d.writes = append(d.writes, ring.save(outcome.Keys), z.disk.putKeys(stored))
		state.stored = stored
	}
	state.keyring, state.signer, state.waits, state.wake = ring, next, outcome.Waits, outcome.Wake
	return nil
}

func dataKeys(s *signer.Signer) (tags []uint16) {
	for _, key := range s.Keys {
		if key.SignsData {
			tags = append(tags, key.Public().Tag())
		}
	}
	return tags
}

const progressEvery = 5 * time.Second

// progress returns what logs a long run.
func (z *Zone) progress() func(done, total int) {
	last := time.Now()
	return func(done, total int) {
		if time.Since(last) >= progressEvery {
			last = time.Now()
			z.log.Infof("Zone %s: signing, %d%% done", z.origin, 100*done/max(total, 1))
		}
	}
}
