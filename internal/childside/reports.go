package childside

import (
	"slices"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// maxReports is how many kinds of report are kept for a child.
const maxReports = 8

// Report is an error report (RFC 9567). Anyone can send one, so it is shown and never acted on.
type Report struct {
	Type    string    `json:"type"`
	EDE     uint16    `json:"ede"`
	Meaning string    `json:"meaning"`
	From    string    `json:"from"`
	Count   int       `json:"count"`
	Last    time.Time `json:"last"`
}

// ParseReport reads the name _er.QTYPE.CHILD.EDE._er.AGENT, for the types that a NOTIFY has.
func ParseReport(name, agent dnsname.Name) (child dnsname.Name, report Report, ok bool) {
	base, err := agent.Child("_er")
	if err != nil || !name.Below(base) || name.Labels() < base.Labels()+4 || name.Label() != "_er" {
		return child, report, false
	}
	code := base.Toward(name)
	ede, badCode := strconv.ParseUint(code.Label(), 10, 16)
	qtype, badType := strconv.ParseUint(name.Parent().Label(), 10, 16)
	child, err = name.Parent().Parent().Move(code, dnsname.Root)
	if err != nil || badCode != nil || badType != nil || !slices.Contains([]uint16{dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC}, uint16(qtype)) {
		return child, report, false
	}
	return child, Report{Type: dns.Type(qtype).String(), EDE: uint16(ede), Meaning: rr.EDEName(uint16(ede))}, true
}

// Receive keeps a report, the newest first.
func (c *Child) Receive(report Report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	report.Count, report.Last = 1, c.Now()
	if at := slices.IndexFunc(c.reports, func(r Report) bool { return r.Type == report.Type && r.EDE == report.EDE }); at >= 0 {
		report.Count += c.reports[at].Count
		c.reports = slices.Delete(c.reports, at, at+1)
	}
	c.reports = slices.Insert(c.reports[:min(len(c.reports), maxReports-1)], 0, report)
}
