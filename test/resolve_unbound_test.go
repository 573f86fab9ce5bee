package test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

// Zones that ldns signs and NSD serves get the same verdicts from zonecut and Unbound.
func TestResolveAgreesWithUnbound(t *testing.T) {
	t.Parallel()
	const records = labWWW + "*.wild A 192.0.2.81\ndeep.empty A 192.0.2.82\nalias CNAME www\nout CNAME www.unsigned.test.\nmoved DNAME nsec.test.\n"
	questions := []string{
		"www A", "www MX", "no A", "empty A", "a.b.wild A", "a.wild MX", "alias A", "out A", "www.moved A", "@ DNSKEY", "@ DS", "@ SOA",
	}
	day := func(offset int) string { return time.Now().AddDate(0, 0, offset).Format("20060102") }
	replace := func(pattern, with string) func(string) string {
		return func(text string) string { return regexp.MustCompile("(?m)"+pattern).ReplaceAllString(text, with) }
	}
	remove := func(pattern string) func(string) string { return replace("^.*"+pattern+".*\n", "") }
	const p256 = "ECDSAP256SHA256"
	children := []struct {
		label, algorithm, flags string
		zone, ds                func(string) string
		// The state of one question, so that the two cannot agree on nonsense.
		question, state string
	}{
		{"nsec", p256, "", nil, nil, "no A", "secure"},
		{"nsec3", "RSASHA512", "-n -t 5 -s abcd", nil, nil, "a.b.wild A", "secure"},
		{"optout", "ED25519", "-n -p", nil, nil, "no A", "insecure"},
		{"p384", "ECDSAP384SHA384", "", nil, nil, "www A", "secure"},
		{"ed448", "ED448", "", nil, nil, "www A", "secure"},
		{"unsigned", p256, "", remove(`\t(RRSIG|NSEC|DNSKEY)\t`), remove("DS"), "www A", "insecure"},
		{"island", p256, "", nil, remove("DS"), "www A", "insecure"},
		{"unknown-algorithm", p256, "", nil, replace(" 13 2 ", " 200 2 "), "www A", "insecure"},
		{"unknown-digest", p256, "", nil, replace(" 13 2 ", " 13 200 "), "www A", "insecure"},
		{"spare-ds", p256, "", nil, replace(`^(.*\t)\d+( 13 2 .*)`, "$0\n${1}1$2"), "www A", "secure"},

		{"expired", p256, "-i " + day(-30) + " -e " + day(-5), nil, nil, "www A", "bogus"},
		{"early", p256, "-i " + day(5) + " -e " + day(30), nil, nil, "www A", "bogus"},
		{"wrong-digest", p256, "", nil, replace(`[0-9a-f]{16}$`, "0000000000000000"), "www A", "bogus"},
		{"wrong-algorithm", p256, "", nil, replace(" 13 2 ", " 8 2 "), "www A", "bogus"},
		{"ds-but-unsigned", p256, "", remove(`\t(RRSIG|NSEC|DNSKEY)\t`), nil, "www A", "bogus"},
		{"no-keys", p256, "", remove(`\tDNSKEY[\t ]`), nil, "www A", "bogus"},
		{"keys-unsigned", p256, "", remove(`RRSIG\tDNSKEY`), nil, "www A", "bogus"},
		{"key-slipped-in", p256, "", replace(`^(.*\tDNSKEY\t)257(.*)`, "$0\n${1}256$2"), nil, "www A", "bogus"},
		{"changed-data", p256, "", replace(`192\.0\.2\.80`, "192.0.2.66"), nil, "www A", "bogus"},
		{"changed-wildcard", p256, "-n", replace(`192\.0\.2\.81`, "192.0.2.66"), nil, "a.b.wild A", "bogus"},
		{"changed-dname", p256, "", replace(`DNAME\tnsec`, "DNAME\tisland"), nil, "www.moved A", "bogus"},
		{"data-unsigned", p256, "", replace(`^www\..*RRSIG\tA .*\n`, ""), nil, "alias A", "bogus"},
		{"alias-unsigned", p256, "", remove(`RRSIG\tCNAME`), nil, "out A", "bogus"},
		{"data-removed", p256, "", replace(`^www\..*\t(A\t|RRSIG\tA ).*\n`, ""), nil, "www A", "bogus"},
		{"no-nsec", p256, "", remove(`\t(NSEC\t|RRSIG\tNSEC )`), nil, "no A", "bogus"},
		{"nsec-unsigned", p256, "", remove(`RRSIG\tNSEC `), nil, "www MX", "bogus"},
		{"nsec3-unsigned", p256, "-n", remove(`RRSIG\tNSEC3 `), nil, "a.b.wild A", "bogus"},
		{"wildcard-hidden", p256, "", replace(`^\*\.wild\..*\n`, ""), nil, "a.b.wild A", "bogus"},
		{"soa-changed", p256, "", replace(` 3600 600 `, " 3601 600 "), nil, "no A", "bogus"},
		{"ds-unsigned", p256, "", nil, nil, "www A", "bogus"},
		{"ds-removed", p256, "", nil, nil, "www A", "bogus"},
	}

	h := newHierarchy(t)
	const parentIP, childIP = "127.0.0.2", "127.0.0.3"
	stubs := map[string]string{".": labRoot, "test.": parentIP}
	var zones []labZone
	var cuts string
	for _, child := range children {
		origin := child.label + ".test."
		zone, ds := h.signWithLDNS(apexAt(origin, childIP, records), child.algorithm, strings.Fields(child.flags)...)
		if child.zone != nil {
			zone.text = child.zone(zone.text)
		}
		if child.ds != nil {
			ds = child.ds(ds)
		}
		zones, cuts, stubs[origin] = append(zones, zone), cuts+nsCut(origin, childIP)+ds, childIP
	}
	h.nsd(childIP, zones...)
	parent, ds := h.signWithLDNS(apexAt("test.", parentIP, cuts), p256)
	parent.text = replace(`^(ds-unsigned\.test\..*RRSIG\tDS |ds-removed\.test\..*\t(DS\t|RRSIG\tDS )).*\n`, "")(parent.text)
	h.nsd(parentIP, parent)
	h.knotRoot(nsCut("test.", parentIP) + ds)
	unbound := h.unbound(stubs)

	for _, child := range children {
		for _, question := range questions {
			owner, qtype, _ := strings.Cut(question, " ")
			name := strings.TrimPrefix(owner+"."+child.label+".test.", "@.")
			got, want := h.resolve(name+" "+qtype), unboundsVerdict(t, unbound, name, dns.StringToType[qtype])
			if got.Security+" "+got.Status != want {
				t.Errorf("%s %s: %s; %s\nUnbound: %s", name, qtype, got, got.Error, want)
			}
			if question != child.question {
				continue
			}
			if got.Security != child.state {
				t.Errorf("%s %s: %s; %s\nwant %s", name, qtype, got, got.Error, child.state)
			}
			// Through Unbound, with CD set, zonecut has to find the fault by itself.
			if forwarded := h.resolve(name + " " + qtype + " --allow-legacy-resolver --resolver " + unbound); forwarded.String() != got.String() {
				t.Errorf("%s %s: %s, but forwarded %s; %s", name, qtype, got, forwarded, forwarded.Error)
			}
		}
	}
}

// unboundsVerdict tells bogus from a mere failure by asking again with CD.
func unboundsVerdict(t *testing.T, addr, name string, qtype uint16) string {
	t.Helper()
	reply := testbed.Ask(t, addr, name, qtype, testbed.RD, testbed.DO, testbed.TCP)
	if reply.Rcode == dns.RcodeServerFailure {
		if testbed.Ask(t, addr, name, qtype, testbed.RD, testbed.DO, testbed.CD, testbed.TCP).Rcode == dns.RcodeServerFailure {
			return unresolved
		}
		return "bogus SERVFAIL"
	}
	status := dns.RcodeToString[reply.Rcode]
	if reply.Rcode == dns.RcodeSuccess && len(reply.Answer) == 0 {
		status = "NODATA"
	}
	if reply.AuthenticatedData {
		return "secure " + status
	}
	return "insecure " + status
}
