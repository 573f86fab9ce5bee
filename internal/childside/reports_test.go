package childside

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

func FuzzReportName(f *testing.F) {
	agent := dnsname.MustParse("ns.agent.")
	f.Add("_er.59.child.example.6._er.ns.agent.")
	f.Add(`_ER.062.a\.b._er.65535._er.ns.agent.`)
	f.Fuzz(func(t *testing.T, text string) {
		name, err := dnsname.Parse(text)
		if err != nil {
			return
		}
		child, report, ok := ParseReport(name, agent)
		// The same, by miekg/dns's labels.
		labels, want := dns.SplitDomainName(name.String()), ""
		if end := len(labels) - 3; end >= 4 && labels[0] == "_er" && slices.Equal(labels[end:], []string{"_er", "ns", "agent"}) {
			qtype := map[string]string{"59": "CDS", "60": "CDNSKEY", "62": "CSYNC"}[strings.TrimLeft(labels[1], "0")]
			if ede, err := strconv.ParseUint(labels[end-1], 10, 16); err == nil && qtype != "" {
				want = fmt.Sprintln(strings.Join(labels[2:end-1], ".")+".", qtype, ede)
			}
		}
		if got := fmt.Sprintln(child, report.Type, report.EDE); ok != (want != "") || ok && got != want {
			t.Fatalf("%s: got %t %q, want %q", name, ok, got, want)
		}
	})
}
