package live

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/rr"
)

// ErrNotSigning is the error for an order about the keys of a zone that is not signed here.
var ErrNotSigning = errors.New("the zone is not signed here")

// SigningStatus shows the signing of the version in service. It is shared, and
// must not be changed.
type SigningStatus struct {
	Chain signer.Chain
	Keys  []KeyStatus
	// Waits has an entry for each rollover under way.
	Waits []rollover.Wait
	// Expires is a time before which no signature expires; zero until that is known.
	Expires time.Time
	// Refresh is how long before their end they are renewed.
	Refresh time.Duration
	// MaxTTL is at least the highest TTL of what is signed.
	MaxTTL uint32
}

// KeyStatus shows one of the zone's own keys.
type KeyStatus struct {
	signer.Use
	Role   rollover.Role
	Tag    uint16
	DNSKEY dnskey.Public
	Active time.Time
	// DS is the key's DS record as a line of a zone file, if it is a KSK or CSK.
	DS string
}

func (k KeyStatus) String() string {
	var duties []string
	for i, does := range []bool{k.Published, k.SignsKeys, k.SignsData, k.ForParent} {
		if does {
			duties = append(duties, []string{"published", "signs keys", "signs data", "for the parent"}[i])
		}
	}
	if duties == nil {
		duties = []string{"idle"}
	}
	return fmt.Sprintf("%s %d (%s, flags %d): %s", k.Role, k.Tag, k.DNSKEY.Algorithm, k.DNSKEY.Flags, strings.Join(duties, ", "))
}

// SigningObserver is an Observer that follows the signing too.
type SigningObserver interface {
	// Signing is called when the status may have changed; with nil if the zone
	// is no longer signed here. It must not block.
	Signing(*SigningStatus)
}

// Signing returns the status, if the zone is signed here. It never waits.
func (z *Zone) Signing() (*SigningStatus, bool) {
	status := z.upkeep.status.Load()
	return status, status != nil
}

// Roll starts to replace the KSK or the ZSK; for either that may be a CSK. If
// other keys must finish a rollover first, it starts then.
func (z *Zone) Roll(role rollover.Role) error {
	return z.order(func(set rollover.KeySet) (rollover.KeySet, error) {
		key, found := set.Current(role)
		if !found {
			return set, fmt.Errorf("the zone has no %s", role)
		}
		for _, r := range set.Rollovers {
			if r.Kind != rollover.FirstKeys && slices.Contains(r.In, key.Tag()) {
				return set, fmt.Errorf("a rollover to %s %d is under way", key.Role, key.Tag())
			}
		}
		return set.Roll(key.Tag())
	})
}

// ConfirmParent takes the operator's word that all of the parent's servers have a key's DS.
func (z *Zone) ConfirmParent(tag uint16) error {
	return z.order(func(set rollover.KeySet) (rollover.KeySet, error) { return set.ConfirmParent(tag, time.Now()) })
}

// ConfirmSigners takes the operator's word that the zone's other signers publish a key.
func (z *Zone) ConfirmSigners(tag uint16) error {
	return z.order(func(set rollover.KeySet) (rollover.KeySet, error) { return set.ConfirmSigners(tag, time.Now()) })
}

func (z *Zone) order(change func(rollover.KeySet) (rollover.KeySet, error)) error {
	return z.do(z.life, chores{keys: true, order: change})
}

// announce tells the log, the observer and the upkeep what a commit did to the
// signing. The caller holds z.writing.
func (z *Zone) announce(d *draft) {
	state, old := d.head.derived, z.upkeep.status.Load()
	z.warn(d)
	if !d.chores.keys {
		return
	}
	var status *SigningStatus
	if state.signer == nil {
		z.upkeep.serving, z.upkeep.expires = time.Time{}, time.Time{}
	} else {
		status = z.statusOf(state)
		if old = cmp.Or(old, &SigningStatus{}); z.upkeep.serving.IsZero() {
			z.upkeep.serving = time.Now()
		}
		if z.logChanges(state, old, status) {
			z.RecheckKeys()
		}
	}
	z.showSigning(status)
}

func (z *Zone) showSigning(status *SigningStatus) {
	z.upkeep.status.Store(status)
	if observer, ok := z.observer.(SigningObserver); ok {
		observer.Signing(status)
	}
}

func (z *Zone) statusOf(state derived) *SigningStatus {
	return &SigningStatus{
		Chain: state.signer.Chain, Keys: z.keyStatuses(state.stored.Keys), Waits: state.waits, Expires: z.upkeep.expires, MaxTTL: state.census.MaxTTL,
		Refresh: state.signer.Refresh,
	}
}

func (z *Zone) keyStatuses(set rollover.KeySet) (keys []KeyStatus) {
	for _, key := range set.Keys {
		shown := KeyStatus{Use: set.Use(key), Role: key.Role, Tag: key.Tag(), DNSKEY: key.DNSKEY.Public, Active: key.Active}
		if ds, err := key.DNSKEY.DS(z.origin, dns.SHA256); err == nil && (key.Role == rollover.KSK || key.Role == rollover.CSK) {
			shown.DS = fmt.Sprintf("%s IN DS %d %d %d %X", z.origin, shown.Tag, key.DNSKEY.Algorithm, dns.SHA256, string(ds[4:]))
		}
		keys = append(keys, shown)
	}
	return keys
}

// logChanges logs what differs between two statuses, and reports whether anything does.
func (z *Zone) logChanges(state derived, old, status *SigningStatus) (changed bool) {
	say := func(format string, args ...any) {
		changed = true
		z.log.Infof("Zone %s: %s", z.origin, fmt.Sprintf(format, args...))
	}
	find := func(in *SigningStatus, key KeyStatus) (KeyStatus, bool) {
		if at := slices.IndexFunc(in.Keys, func(k KeyStatus) bool { return k.DNSKEY == key.DNSKEY }); at >= 0 {
			return in.Keys[at], true
		}
		return KeyStatus{}, false
	}
	for _, key := range status.Keys {
		was, known := find(old, key)
		if !known || was.Use != key.Use {
			say("%s", key)
		}
		if key.ForParent && !was.ForParent && !z.head.apex.Has(rr.TypeHSYNC) && state.signer.CDS != signer.CDSDelete {
			say("the parent should have this DS: %s", key.DS)
		}
	}
	for _, key := range old.Keys {
		if _, kept := find(status, key); kept {
			continue
		}
		say("%s %d is gone", key.Role, key.Tag)
		if key.Role == rollover.ADT { // these come and go with the zone's content, and never signed
			if err := state.keyring.discard(key.DNSKEY); err != nil {
				z.log.Warningf("Zone %s: %v", z.origin, err)
			}
		}
	}
	for _, wait := range status.Waits {
		if slices.ContainsFunc(old.Waits, func(was rollover.Wait) bool { return was.String() == wait.String() }) {
			continue
		}
		if option, byHand := confirmations[wait.Hold]; byHand {
			say("%s; if nothing watches for that, confirm it with `%s %d` in `sign`", wait, option, wait.Keys[0])
		} else {
			say("%s", wait)
		}
	}
	return changed
}

// withholdKeys has the status name no key for the parent. It comes before the
// version that calls for it, since whoever sees that may speak to the parent at once.
func (z *Zone) withholdKeys() {
	if old := z.upkeep.status.Load(); old != nil {
		status := *old
		status.Keys = slices.Clone(old.Keys)
		for i := range status.Keys {
			status.Keys[i].ForParent = false
		}
		z.upkeep.status.Store(&status)
	}
}

var confirmations = map[rollover.Hold]string{rollover.HoldParent: "parent_has", rollover.HoldSigners: "signers_have"}

// warn logs each doubt about the derived records once, for as long as it holds.
func (z *Zone) warn(d *draft) {
	var warnings []string
	if state := d.head.derived; state.signer != nil {
		warnings = state.signer.Warnings(d.apex, state.census.MaxTTL)
		if state.stored.Keys.Stranded {
			warnings = append(warnings, "its HSYNC records are gone, but other signers' keys are not: "+
				"it asks the parent for no DS until those go, or their CDS and CDNSKEY records are written")
		}
		for _, key := range signer.Foreign(d.apex, nil) {
			if key.Flags&rr.FlagADT != 0 && !d.config.DELEGAware {
				warnings = append(warnings, fmt.Sprintf("the foreign DNSKEY %d has the ADT flag: %v", key.Tag(), errNeedsDELEG))
			}
		}
	}
	if d.apex.Has(dns.TypeZONEMD) && !d.txn.Apex().Has(dns.TypeZONEMD) {
		warnings = append(warnings, fmt.Sprintf("its ZONEMD is left out: only scheme 1 with SHA-384 or SHA-512 is kept up to date, "+
			"and only in a zone of up to %d names", signer.MaxDigested))
	}
	for _, warning := range warnings {
		if !slices.Contains(z.upkeep.warnings, warning) {
			z.log.Warningf("Zone %s: %s", z.origin, warning)
		}
	}
	z.upkeep.warnings = warnings
}
