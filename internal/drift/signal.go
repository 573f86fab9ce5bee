package drift

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/signalling"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// Vouch says which of a hosted zone's records its provider signals.
type Vouch struct{ Key, DS bool }

// vouchOf reads the flags of a zone's HSYNCPARAM records. A malformed one has none.
func vouchOf(records []wire.Rdata) (vouch Vouch) {
	const header = 4 // a key and a length, as in SVCB
	for _, rdata := range records {
		var keys []uint16
		rest := []byte(rdata)
		for len(rest) >= header && len(rest) >= header+int(binary.BigEndian.Uint16(rest[2:])) {
			keys, rest = append(keys, binary.BigEndian.Uint16(rest)), rest[header+int(binary.BigEndian.Uint16(rest[2:])):]
		}
		if len(rest) == 0 {
			vouch.Key = vouch.Key || slices.Contains(keys, rr.HSYNCParamPubKey)
			vouch.DS = vouch.DS || slices.Contains(keys, rr.HSYNCParamPubCDS)
		}
	}
	return vouch
}

// AddSignals adds to a provider's zone the signalling records of a hosted one,
// under each of its name servers whose signals lie in the provider's zone: those
// that the operator has listed it for, and those that its HSYNCPARAM asks for.
func AddSignals(provider *zone.Builder, hosted zone.View, listed Vouch) (err error) {
	child := hosted.Origin()
	asked := vouchOf(Get(hosted, child, rr.TypeHSYNCPARAM).Rdata)
	for host := range zone.NewRRset(zone.Of(dns.TypeNS), 0, Get(hosted, child, dns.TypeNS).Rdata...).Hosts() {
		if signals, tooLong := host.Child("_signal"); tooLong != nil || host.Within(child) || !signals.Within(provider.Origin()) {
			continue
		}
		add := func(label string, rrtype uint16) {
			set := Get(hosted, child, rrtype)
			// Signals bring a first DS, and have no use for deletion.
			if set.Empty() || slices.Contains(set.Rdata, DeleteCDS) || slices.Contains(set.Rdata, DeleteCDNSKEY) {
				return
			}
			name, fault := signalling.Name(label, child, host)
			for i := 0; fault == nil && i < len(set.Rdata); i++ {
				_, fault = provider.Add(name, rrtype, min(set.TTL, signalTTL), set.Rdata[i])
			}
			err = errors.Join(err, fault)
		}
		if listed.Key || asked.Key {
			add(signalling.Key, dns.TypeKEY)
		}
		if listed.DS || asked.DS {
			add(signalling.DS, dns.TypeCDS)
			add(signalling.DS, dns.TypeCDNSKEY)
		}
	}
	return err
}

// signalTTL keeps a customer's TTL from slowing the provider's own rollovers.
const signalTTL = 300
