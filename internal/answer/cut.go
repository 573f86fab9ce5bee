package answer

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
	"github.com/zonecut/zonecut/rr"
)

// meetCut answers for a name at or below a zone cut (deleg-09 section 5.2).
func (l *lookup) meetCut(cut zoneview.Owner, name dnsname.Name) {
	l.MetCut = true
	atCut := cut.Name() == name
	switch {
	case atCut && l.ParentSide(): // 5.2.1.1
		l.answerAsParent(cut)
	case l.DE && cut.Has(rr.TypeDELEG): // 5.2.1.2
		l.referByDELEG(cut)
	case cut.Has(dns.TypeNS): // 5.2.1.3, 5.2.2
		l.referByNS(cut)
	case atCut: // 5.2.2.1, 5.2.2.2: to this client it is an ordinary name
		l.answerAsParent(cut)
	default: // 5.2.2.1: with nothing below it
		l.denyName(cut.Name(), name)
	}
	l.NewDelegationOnly = !l.DE && !cut.Has(dns.TypeNS)
}

// answerAsParent answers from the types that the parent holds with authority.
func (l *lookup) answerAsParent(cut zoneview.Owner) {
	visible := func() []uint16 {
		return slices.DeleteFunc(cut.Types(), func(rrtype uint16) bool { return !zoneview.AuthoritativeAtCut(rrtype) })
	}
	// ANY must not pick DS and leave DELEG out: the two are treated alike.
	l.AllOfANY = true
	if (l.Type == dns.TypeANY || zoneview.AuthoritativeAtCut(l.Type)) && l.addMatches(cut, visible) {
		return
	}
	l.addSOA()
	l.proveTypes(cut.Name())
}

func (l *lookup) referByDELEG(cut zoneview.Owner) {
	l.Referral = DELEGReferral
	l.Authority = l.appendSet(l.Authority, cut, rr.TypeDELEG)
	// Revisions after -09 want the bitmap even beside both DELEG and DS.
	if !l.addDS(cut) || !l.Draft09 {
		l.proveTypes(cut.Name())
	}
}

func (l *lookup) referByNS(cut zoneview.Owner) {
	l.Referral = NSReferral
	start := len(l.Authority)
	l.Authority = cut.AppendRecords(l.Authority, dns.TypeNS)
	for _, record := range l.Authority[start:] {
		host, ok := l.findHost(record)
		switch {
		case !ok:
		case host.Name().Within(cut.Name()):
			l.Glue = host.AppendRecords(host.AppendRecords(l.Glue, dns.TypeA), dns.TypeAAAA)
		default:
			l.addOptionalAddresses(host)
		}
	}
	// To a DELEG-aware client the bitmap also proves that there is no DELEG.
	if !l.addDS(cut) || l.DE {
		l.proveTypes(cut.Name())
	}
}

// addDS adds the DS set for a client that validates, and reports whether it did.
func (l *lookup) addDS(cut zoneview.Owner) bool {
	start := len(l.Authority)
	if l.DO {
		l.Authority = l.appendSet(l.Authority, cut, dns.TypeDS)
	}
	return len(l.Authority) > start
}

// addAddressesFor offers the addresses of the hosts that an answer names. Only
// name servers get theirs from below a cut.
func (l *lookup) addAddressesFor(records []dns.RR) {
	var added []dnsname.Name
	for _, record := range records {
		rrtype := record.Header().Rrtype
		if rrtype == dns.TypeCNAME || rrtype == dns.TypeDNAME {
			continue
		}
		host, ok := l.findHost(record)
		if !ok || slices.Contains(added, host.Name()) {
			continue
		}
		if _, belowCut := zoneview.CutAt(l.view, host.Name()); !belowCut || rrtype == dns.TypeNS {
			added = append(added, host.Name())
			l.addOptionalAddresses(host)
		}
	}
}

func (l *lookup) findHost(record dns.RR) (zoneview.Owner, bool) {
	name, ok := targetOf(record)
	if !ok || !name.Within(l.view.Origin()) {
		return nil, false
	}
	return l.view.Find(name)
}

func (l *lookup) addOptionalAddresses(host zoneview.Owner) {
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		if set := l.appendSet(nil, host, rrtype); len(set) > 0 {
			l.Optional = append(l.Optional, set)
		}
	}
}
