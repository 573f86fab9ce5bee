package discover

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/rr"
)

// world answers from records, and denies all else in the name of the closest zone.
type world struct {
	zones, records []string
	state          validate.State
	broken         uint16
}

func (w world) Lookup(_ context.Context, name dnsname.Name, qtype uint16, _ resolver.Options) (resolver.Answer, error) {
	if qtype == w.broken {
		return resolver.Answer{}, validate.ErrBogus
	}
	answer := resolver.Answer{State: w.state}
	for _, text := range w.records {
		record, err := dns.NewRR(text)
		if err != nil {
			return answer, err
		}
		if record.Header().Name == name.String() && record.Header().Rrtype == qtype {
			answer.Records = append(answer.Records, record)
		}
	}
	for _, text := range append(w.zones, "example.") {
		if zone := dnsname.MustParse(text); name.Within(zone) && zone.Below(answer.Zone) {
			answer.Zone = zone
		}
	}
	return answer, nil
}

func (world) Addresses(context.Context, dnsname.Name, resolver.Options) ([]netip.Addr, validate.State, error) {
	return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, validate.Secure, nil
}

func TestFindFollowsSection41(t *testing.T) {
	const notify = " DSYNC CDS NOTIFY 53 t.example."
	long := strings.Repeat(strings.Repeat("x", 60)+".", 4) + "example."
	for _, test := range []struct {
		name, child  string
		world        world
		asked, found string
	}{
		{"for the child", "c.example.", world{records: []string{"c._dsync.example." + notify}}, "[c._dsync.example.]", "[CDS NOTIFY 53 t.example.]"},
		{"bare", "c.example.", world{records: []string{"_dsync.example." + notify}}, "[c._dsync.example. _dsync.example.]", "[CDS NOTIFY 53 t.example.]"},
		{"nothing", "c.example.", world{}, "[c._dsync.example. _dsync.example.]", "[]"},
		{"labels up", "a.b.c.example.", world{}, "[a._dsync.b.c.example. a.b.c._dsync.example. _dsync.example.]", "[]"},
		{"_dsync is a zone", "c.example.", world{zones: []string{"_dsync.example."}}, "[c._dsync.example. _dsync.example.]", "[]"},
		{"not the grandparent", "a.b.example.", world{zones: []string{"b.example."}, records: []string{"_dsync.example." + notify}},
			"[a._dsync.b.example. _dsync.b.example.]", "[]"},
		{"a top-level domain", "test.", world{}, "[test._dsync. _dsync.]", "[]"},
		{"too long", long, world{}, "[_dsync." + long[61:] + " _dsync.example.]", "[]"},
		{"port 0 is for scanners", "c.example.", world{records: []string{
			"c._dsync.example. DSYNC CDS NOTIFY 0 t.example.", "c._dsync.example. DSYNC CDS 200 53 t.example.",
			"c._dsync.example. DSYNC CDS SCANNER 0 .", "_dsync.example." + notify,
		}}, "[c._dsync.example.]", "[CDS SCANNER 0 .]"},
	} {
		offer, err := Find(t.Context(), test.world, dnsname.MustParse(test.child), Options{})
		if asked, found := fmt.Sprint(offer.Asked), fmt.Sprint(offer.Endpoints); err != nil || asked != test.asked || found != test.found {
			t.Errorf("%s: asked %s, found %s, error %v", test.name, asked, found, err)
		}
	}
}

func TestFindFailsClosed(t *testing.T) {
	child := dnsname.MustParse("c.example.")
	w := world{records: []string{"c._dsync.example. DSYNC ANY UPDATE 53 t.example."}, state: validate.Insecure}
	if offer, err := Find(t.Context(), w, child, Options{SignedOnly: true}); err != nil || !offer.Ignored || len(offer.Endpoints) > 0 {
		t.Errorf("unsigned records give %+v, %v", offer, err)
	}
	w.broken = dns.TypeKEY
	offer, _ := Find(t.Context(), w, child, Options{})
	if endpoint, found := offer.For(rr.SchemeUpdate, dns.TypeCDS); !found || endpoint.Fault == "" || len(endpoint.Addresses) > 0 {
		t.Errorf("a bogus KEY gives %+v", endpoint.Details)
	}
	w.broken = rr.TypeDSYNC
	if _, err := Find(t.Context(), w, child, Options{}); !errors.Is(err, validate.ErrBogus) {
		t.Errorf("a bogus DSYNC gives %v", err)
	}
}
