package update

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

func TestRecordLimit(t *testing.T) {
	for count, want := range map[int]string{MaxRecords: "<nil>", MaxRecords + 1: "has 257 records, and may have 256"} {
		message := new(dns.Msg).SetUpdate("example.")
		message.RemoveName(slices.Repeat([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: "a.example."}}}, count))
		if _, err := Parse(message, dnsname.MustParse("example.")); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%d records: got %v, want %q", count, err, want)
		}
	}
}
