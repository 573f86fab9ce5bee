package tell

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// keyTTL is that of a KEY in an UPDATE, where it means nothing.
const keyTTL = 3600

func line(name dnsname.Name, class, rrtype uint16, ttl uint32, rdata wire.Rdata) dns.RR {
	record := wire.Opaque(name.String(), rrtype, ttl, rdata)
	record.Header().Class = class
	return record
}

// Change returns the smallest UPDATE that makes a change. Its prerequisites are
// what the parent was seen to hold, so that a message that comes late cannot
// undo what someone else did meanwhile. With nsHidden, NS and glue were not
// seen: they are no prerequisite, and those that change are replaced whole.
func Change(parent dnsname.Name, change delegation.Change, nsHidden bool) *dns.Msg {
	message, before := new(dns.Msg).SetUpdate(parent.String()), change.Before
	child := before.Child()
	require := func(name dnsname.Name, rrtype uint16) {
		set := before.Node(name).Set(rrtype)
		if set.Empty() {
			message.Answer = append(message.Answer, line(name, dns.ClassNONE, rrtype, 0, ""))
		}
		for rdata := range set.All() {
			message.Answer = append(message.Answer, line(name, dns.ClassINET, rrtype, 0, rdata))
		}
	}
	if !nsHidden {
		require(child, dns.TypeNS)
	}
	require(child, dns.TypeDS)
	for _, edit := range change.Diff() {
		rrtype, old := edit.New.Type, edit.Old
		glue := delegation.IsAddress(rrtype)
		switch {
		// A referral does not show addresses that the parent keeps for a host outside the NS set.
		case glue && !before.NS().HasHost(edit.Name), nsHidden && (glue || rrtype == dns.TypeNS):
			message.Ns, old = append(message.Ns, line(edit.Name, dns.ClassANY, rrtype, 0, "")), zone.RRset{}
		case glue, rrtype == rr.TypeDELEG:
			require(edit.Name, rrtype)
		}
		// Additions come first, for a server may refuse to delete the last NS.
		for rdata := range edit.New.All() {
			if !old.Contains(rdata) {
				message.Ns = append(message.Ns, line(edit.Name, dns.ClassINET, rrtype, edit.New.TTL, rdata))
			}
		}
		for rdata := range old.All() {
			if !edit.New.Contains(rdata) {
				message.Ns = append(message.Ns, line(edit.Name, dns.ClassNONE, rrtype, 0, rdata))
			}
		}
	}
	return message
}

// OfferKey returns the UPDATE that offers a key, and is signed by it (section 9.4.1).
func (r Receiver) OfferKey(key dnskey.Public) *dns.Msg {
	message := r.AddKey(key)
	message.Ns = append([]dns.RR{line(r.Child, dns.ClassANY, dns.TypeKEY, 0, "")}, message.Ns...)
	return message
}

// AddKey returns the first UPDATE of a rollover, which the old key signs (section 9.6).
func (r Receiver) AddKey(key dnskey.Public) *dns.Msg {
	message := new(dns.Msg).SetUpdate(r.Parent.String())
	message.Ns = []dns.RR{line(r.Child, dns.ClassINET, dns.TypeKEY, keyTTL, key.Rdata())}
	return message
}

// DeleteKey returns the second UPDATE of a rollover, which the new key signs.
func (r Receiver) DeleteKey(key dnskey.Public) *dns.Msg {
	message := new(dns.Msg).SetUpdate(r.Parent.String())
	message.Ns = []dns.RR{line(r.Child, dns.ClassNONE, dns.TypeKEY, 0, key.Rdata())}
	return message
}
