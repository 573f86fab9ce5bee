package childside

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/drift"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// relation is how what a parent holds stands to a child's wish and its past.
type relation string

const (
	agreed relation = "agreed"
	// behind is a parent that is where the child left it, or has followed in part.
	behind relation = "behind"
	// unproven is a difference with nothing confirmed to go by.
	unproven  relation = "unproven"
	movedAway relation = "moved"
)

// relate judges a delegation on which the parent's servers agree. With dsTrouble
// its DS set does not suit the zone, even if none other is wanted.
func relate(wish drift.Wish, held delegation.Delegation, s state, dsTrouble bool) relation {
	switch {
	case drift.Same(held, wish.Target(held)) && !dsTrouble:
		return agreed
	case s.Confirmed == nil:
		return unproven
	}
	asked := []delegation.Delegation{wish.Target(s.Confirmed.Delegation)}
	for _, earlier := range s.Asked {
		asked = append(asked, earlier.Delegation)
	}
	if wish.Moved(s.Confirmed.Delegation, held, asked...) {
		return movedAway
	}
	return behind
}

// remedyMark parts a problem from its remedy.
const remedyMark = "; to mend that, "

// dsTrouble says why the DS set is not to be changed as the zone wants, or is
// wrong as it is. The operator can overrule a lack of authority, but never harm.
func dsTrouble(v *validate.Validator, wish drift.Wish, held delegation.Delegation, overruled bool) string {
	present, wanted := drift.DS(held), drift.DS(wish.Target(held))
	switch {
	case wish.Policy.DS == drift.DSOff:
		return ""
	case wish.DS.Fault != "":
		return wish.DS.Fault + remedyMark + "publish CDS and CDNSKEY for the same keys, or the delete signal alone"
	case slices.Equal(present, wanted):
		if _, err := v.Keys(wish.DNSKEY, present); len(present) > 0 && errors.Is(err, validate.ErrBogus) {
			return fmt.Sprintf("the zone does not validate under the parent's DS set (%v)", err) + remedyMark +
				"sign it with a key that the set names, or publish CDS for its keys, or have the DS set deleted"
		}
		return ""
	}
	if err := wish.Harm(v, wanted); err != nil {
		return fmt.Sprintf("the zone would not validate under the DS set that it asks for: %v", err) + remedyMark + "sign with that key first"
	}
	if err := wish.Unauthorised(v, present); err != nil && !overruled {
		return err.Error() + remedyMark + "sign with a key that it names, or if that key is lost, push the change"
	}
	return ""
}

// Way is a way to tell a parent.
type Way string

// The ways.
const (
	ByUpdate  Way = "update"
	ByNotify  Way = "notify"
	ByScanner Way = "scanner"
)

// Ways lists them, the best first.
var Ways = []Way{ByUpdate, ByNotify, ByScanner}

// ParseWays reads a list of ways.
func ParseWays(words []string) (ways []Way, err error) {
	for _, word := range words {
		if !slices.Contains(Ways, Way(word)) || slices.Contains(ways, Way(word)) {
			return nil, fmt.Errorf("%q is not one of update, notify, scanner, or is given twice", word)
		}
		ways = append(ways, Way(word))
	}
	return ways, nil
}

// route is a way, and where it leads.
type route struct {
	Way
	discover.Endpoint
}

// ability is what a child can show to a parent that looks for itself.
type ability struct {
	// secure is set if the parent has a DS, and outside if a name server lies outside the child.
	secure, outside bool
	// cds is set if the wanted DS set is published, and csync if a CSYNC is or can be.
	cds, csync bool
	// deleg is set if the change is to DELEG too, which no CSYNC covers.
	deleg bool
}

// signalType is the record type that stands for a part in DSYNC and NOTIFY.
func signalType(part drift.Part) uint16 {
	if part == drift.PartDS {
		return dns.TypeCDS
	}
	return dns.TypeCSYNC
}

// routes lists the ways in which a part can be told, in the order of allowed,
// and says why those that the parent offers besides are of no use.
func routes(offer discover.Offer, part drift.Part, can ability, allowed []Way) (usable []route, unusable string) {
	for _, way := range allowed {
		scheme := map[Way]rr.Scheme{ByUpdate: rr.SchemeUpdate, ByNotify: rr.SchemeNotify, ByScanner: rr.SchemeScanner}[way]
		types := []uint16{signalType(part), dns.TypeNS}
		if part == drift.PartDS {
			types = []uint16{signalType(part), dns.TypeCDNSKEY, dns.TypeDS}
		}
		endpoint, offered := offer.For(scheme, types...)
		if !offered || endpoint.Absent() {
			continue
		}
		if lack := can.lacks(part, endpoint.Bootstrap); way != ByUpdate && lack != "" {
			unusable = lack
		} else {
			usable = append(usable, route{way, endpoint})
		}
	}
	return usable, unusable
}

func (can ability) lacks(part drift.Part, bootstrap []string) string {
	switch {
	case part == drift.PartDS && !can.cds:
		return "the parent reads CDS and CDNSKEY, and the zone does not publish this change in them"
	case part == drift.PartDS && !can.secure && !offers(bootstrap, AtApex) && (!offers(bootstrap, AtNS) || !can.outside):
		return "the parent has no way to take a first DS that suits this zone"
	case part == drift.PartDS:
		return ""
	case can.deleg:
		return "CSYNC cannot change DELEG"
	case !can.secure:
		return "the parent reads CSYNC only from a child that has a DS"
	case !can.csync:
		return `the parent reads CSYNC, and this zone cannot be written here: add "@ CSYNC 0 1 A NS AAAA" to it`
	}
	return ""
}

// Method is a way for a parent to come to trust a key.
type Method string

// The methods of draft-ietf-dnsop-delegation-mgmt-via-ddns section 9.5.1.
const (
	AtApex   Method = "at-apex"
	AtNS     Method = "at-ns"
	Unsigned Method = "unsigned"
	Manual   Method = "manual"
)

func (m Method) strength() int { return slices.Index([]Method{Manual, Unsigned, AtNS, AtApex}, m) }

// offers takes a parent that advertises nothing to have every method: it will say if not.
func offers(advertised []string, method Method) bool {
	return advertised == nil || slices.Contains(advertised, string(method))
}

// keyFacts is what a bootstrap can rest on.
type keyFacts struct {
	secure, outside bool
	// inZone is set if the zone holds the KEY, shown if its servers serve it, and
	// signalled if it validates under every name server outside the zone.
	inZone, shown, signalled bool
}

// automatic returns the methods that would do once the key is published, the
// strongest first. A child with a DS has only one: a parent takes no weaker.
func (f keyFacts) automatic(advertised []string) []Method {
	methods := []Method{Unsigned}
	if f.secure {
		methods = []Method{AtApex}
	} else if f.outside {
		methods = []Method{AtNS, Unsigned}
	}
	return slices.DeleteFunc(methods, func(method Method) bool { return !offers(advertised, method) })
}

// chooseMethod returns the strongest method that can be satisfied now, if any.
func chooseMethod(advertised []string, f keyFacts) Method {
	automatic := f.automatic(advertised)
	for _, method := range automatic {
		if f.shown && (method != AtNS || f.signalled) {
			return method
		}
	}
	// A key that is on its way to the servers is not worth a person's time.
	if underWay := len(automatic) > 0 && f.inZone && !f.shown; !underWay && offers(advertised, Manual) {
		return Manual
	}
	return ""
}
