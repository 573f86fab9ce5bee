package childside

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

const (
	// PublishedTTL is the most for the records that are added to a zone.
	PublishedTTL = 300
	// ownCSYNC is "0 1 A NS AAAA": at once, whatever the serial (RFC 7477 section 2.1).
	ownCSYNC = wire.Rdata("\x00\x00\x00\x00\x00\x01\x00\x04\x60\x00\x00\x08")
	// ReportText is the answer to an error report.
	ReportText = "report received"
)

// writable reports whether records can be added without breaking someone else's signatures.
func (p *pass) writable() bool {
	return p.Source.Publish != nil && p.view != nil && (p.Source.signer() != nil || !zone.Signed(p.view))
}

// ownCSYNC reports whether the zone's CSYNC may be one that was added here.
// Adding the same again, over the operator's, changes nothing.
func (p *pass) ownCSYNC() bool {
	return p.writable() && slices.Equal(p.wish.CSYNC.Rdata, []wire.Rdata{ownCSYNC})
}

// publish has the zone hold the records that the state calls for.
func (p *pass) publish() error {
	if !p.writable() || p.DryRun {
		return nil
	}
	// A TTL above the zone's own would slow its rollovers.
	ttl := min(PublishedTTL, p.wish.LongestTTL)
	records, id := zone.NewBuilder(p.Name), fmt.Sprint(ttl)
	var err error
	add := func(name dnsname.Name, rrtype uint16, rdata wire.Rdata) {
		_, fault := records.Add(name, rrtype, ttl, rdata)
		err, id = errors.Join(err, fault), id+string(rdata)
	}
	if p.state.PublishKey {
		for _, key := range p.state.keys() {
			add(p.Name, dns.TypeKEY, key.private.Public().Rdata())
		}
	}
	if p.state.CSYNC != "" {
		add(p.Name, dns.TypeCSYNC, ownCSYNC)
	}
	if reports, tooLong := p.Agent.Child("_er"); tooLong == nil && p.Agent.Within(p.Name) {
		add(reports.Wildcard(), dns.TypeTXT, wire.Rdata(string(rune(len(ReportText)))+ReportText))
	}
	if err == nil && id != p.published {
		err = p.Source.Publish(records.Snapshot())
	}
	if err != nil {
		return fmt.Errorf("cannot publish in the zone: %w", err)
	}
	p.published = id
	return nil
}
