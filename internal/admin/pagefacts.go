package admin

import (
	"cmp"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/statuspage"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/tenure"
)

// pageZone is a Zone with its parentsync, if it has one.
type pageZone struct {
	*Zone
	synced *childside.Child
}

func (a *API) pageZones() map[dnsname.Name]pageZone {
	zones := map[dnsname.Name]pageZone{}
	for name, z := range a.zones {
		zones[name] = pageZone{Zone: z}
	}
	if a.Synced != nil {
		for _, child := range a.Synced() {
			zones[child.Name] = pageZone{cmp.Or(a.zones[child.Name], &Zone{Origin: child.Name}), child}
		}
	}
	return zones
}

// facts reads up to limit rows of each table, and asks no other server.
func (z pageZone) facts(limit int) statuspage.Zone {
	facts := statuspage.Zone{Name: z.Origin}
	if z.Live != nil {
		facts.Content = contentOf(z.Live)
	}
	if z.Agent != nil {
		facts.Group = new(z.Agent.Status())
	}
	if z.synced != nil {
		facts.Sync = new(z.synced.Status())
	}
	if z.Parent != nil {
		c := &statuspage.Children{Unreadable: z.Parent.Unreadable()}
		var err error
		if c.Backlog, err = z.Parent.Backlog(limit); err == nil && z.Keys != nil {
			err = z.addAwaitingKeys(c, limit)
		}
		if facts.Children = c; err != nil {
			c.StoreFault = err.Error()
		}
	}
	return facts
}

func contentOf(z *live.Zone) *statuspage.Content {
	snapshot := z.Snapshot()
	c := &statuspage.Content{Ready: z.Ready(), SOA: snapshot.SOA(), Names: snapshot.Names().Len()}
	c.Signer, _ = z.Signing()
	if fault := z.FileFault(); fault != nil {
		c.FileFault = fault.Error()
	}
	if expires, isCopy := z.Expires(); isCopy {
		c.CopyExpires = expires
	}
	now := time.Now().Unix()
	near := func(serial uint32) time.Time { return time.Unix(now+int64(int32(serial-uint32(now))), 0) } // RFC 4034 section 3.1.5
	for _, record := range snapshot.Apex().AppendSignatures(nil, dns.TypeSOA) {
		if signature, ok := record.(*dns.RRSIG); ok && (c.Expiration.IsZero() || near(signature.Expiration).Before(c.Expiration)) {
			c.Inception, c.Expiration = near(signature.Inception), near(signature.Expiration)
		}
	}
	return c
}

func (z pageZone) addAwaitingKeys(c *statuspage.Children, limit int) error {
	children, total, err := z.Keys.Awaiting(limit)
	if err != nil {
		return err
	}
	c.Offering, c.Listed = total, len(children)
	for _, child := range children {
		// The stored tenure will do, where Parent.Tenure would first ask the primary.
		var record tenure.Record
		if err := z.Parent.Store().View(func(r store.Reader) (err error) {
			record, err = tenure.Read(r, z.Origin, child)
			return err
		}); err != nil {
			return err
		}
		ring, err := z.Keys.RingIn(child, uint64(record.Tenure))
		if err != nil {
			return err
		}
		c.Keys = append(c.Keys, ring.Awaiting(child)...)
	}
	return nil
}

// verdicts returns the newest. A failure is noted, since the rest of the page is wanted all the more then.
func (z pageZone) verdicts(c *statuspage.Children) []audit.Entry {
	if c == nil {
		return nil
	}
	entries, err := audit.Read(z.Parent.Store(), audit.Query{Zone: z.Origin, Limit: recentVerdicts})
	if err != nil {
		c.StoreFault = err.Error()
	}
	return entries
}
