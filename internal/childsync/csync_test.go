package childsync

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	oldNS = "NS ns1; ns1 A 192.0.2.1; ns1 AAAA 2001:db8::1;"
	newNS = "NS ns2; NS ns.other.test.; ns2 A 192.0.2.2;"
	all   = "CSYNC 10 1 A NS AAAA;"
)

func syncViews(present delegation.Delegation, first int, servers []server) []SyncView {
	var views []SyncView
	for i, s := range servers {
		views = append(views, must(ReadSync(fmt.Sprint("ns", first+i), present, s.ask, now)))
	}
	return views
}

func TestDecideSync(t *testing.T) {
	// The old host's glue is for the parent's policy to drop.
	const moved = newNS + "ns1 A 192.0.2.1; ns1 AAAA 2001:db8::1; DS A"
	referral := func(qtype uint16, reply *dns.Msg) {
		if qtype == dns.TypeA {
			reply.Answer, reply.Ns = nil, parse("sub NS elsewhere.test.")
		}
	}
	for _, c := range []struct {
		name    string
		servers []server
		finding Finding
		want    string
	}{
		{"none", having(newNS, oldNS), Unchanged, "no CSYNC"},
		{"what is there", having(all + oldNS), Unchanged, "asks for"},
		{"a move", having(all+newNS, all+newNS), Change, moved},
		{"case and TTL do not count", having(all+newNS, all+"@ 5 NS NS2; @ 5 NS NS.Other.Test.; ns2 7 A 192.0.2.2"), Change, moved},
		{"two records", having(all + "CSYNC 10 1 NS;" + newNS), Refused, "exactly one"},
		{"an unknown flag", having("CSYNC 10 5 NS;" + newNS), Refused, "unknown flags"},
		{"another type", having("CSYNC 10 1 NS MX;" + newNS), Refused, "asks for MX"},
		{"DS", having("CSYNC 10 1 A NS DS;" + newNS), Refused, "asks for DS"},
		{"DNSKEY", having("CSYNC 10 1 DNSKEY;" + newNS), Refused, "asks for DNSKEY"},
		{"an unsigned CSYNC", []server{{records: all + newNS, edit: stripping(dns.TypeCSYNC)}}, Refused, "do not validate"},
		{"an unsigned SOA", []server{{records: all + newNS, edit: stripping(dns.TypeSOA)}}, Refused, "do not validate"},
		{"an unsigned NS", []server{{records: all + newNS, edit: stripping(dns.TypeNS)}}, Refused, "do not validate"},
		{"an unsigned address", []server{{records: all + newNS, edit: stripping(dns.TypeA)}}, Refused, "do not validate"},
		{"an unproven absence", []server{{records: all + newNS, edit: stripping(dns.TypeAAAA)}}, Refused, "do not validate"},
		{"a stranger's keys", []server{{records: all + newNS, published: "BZ", ksk: "B"}}, Refused, "do not validate"},

		{"soaminimum, equal", having("CSYNC 10 3 A NS;" + newNS), Change, moved},
		{"soaminimum, wrapped", having("CSYNC 4294967295 3 A NS;" + newNS), Change, moved},
		{"soaminimum, not reached", having("CSYNC 11 3 A NS;" + newNS), Refused, "at least 11"},
		{"no soaminimum", having("CSYNC 11 1 A NS;" + newNS), Change, moved},

		{"no NS", having(all), Refused, "no NS"},
		{"addresses by the parent's NS", having("CSYNC 10 1 A;" + newNS + "ns1 A 192.0.2.9"), Change, "NS ns1; ns1 A 192.0.2.9; ns1 AAAA 2001:db8::1; DS A"},
		{"NS alone leaves addresses", having("CSYNC 10 1 NS; NS ns1; NS ns.other.test.; ns1 A 192.0.2.9"), Change, oldNS + "NS ns.other.test.; DS A"},
		{"a proven absence empties", having(all + "NS ns1; ns1 A 192.0.2.1"), Change, "NS ns1; ns1 A 192.0.2.1; DS A"},
		{"no glue would be left", having(all + "NS ns1; NS ns.other.test."), Refused, "would have glue"},
		{"a host in a grandchild", []server{{records: all + "NS ns.sub", edit: referral}}, Refused, "zone below"},

		{"at one server only", having(all+newNS, newNS), Inconsistent, "only one"},
		{"immediate differs", having(all+newNS, "CSYNC 10 0 A NS AAAA;"+newNS), Inconsistent, "immediate"},
		{"the types differ", having(all+newNS, "CSYNC 10 1 A NS;"+newNS), Inconsistent, "types"},
		{"the NS sets differ", having(all+newNS, all+oldNS), Inconsistent, "same NS"},
		{"the addresses differ", having(all+newNS, all+newNS+"ns2 A 192.0.2.3"), Inconsistent, "same NS and address"},
		{"serials may differ", []server{{records: all + newNS}, {records: "CSYNC 70 3 A NS AAAA;" + newNS, serial: 77}}, Change, moved},
		{"their verdicts may not", []server{{records: all + newNS}, {records: "CSYNC 78 3 A NS AAAA;" + newNS, serial: 77}}, Inconsistent, "at least 78"},
	} {
		t.Run(c.name, func(t *testing.T) {
			present := delegationOf(oldNS + "DS A")
			verdict, _ := DecideSync(present, syncViews(present, 1, c.servers), SyncMark{}, now)
			if wantVerdict(t, verdict, c.finding, c.want); verdict.NeedsApproval {
				t.Error("it needs approval, though it is immediate")
			}
		})
	}
}

func TestSyncTransaction(t *testing.T) {
	present, s := delegationOf(oldNS+"DS A"), server{records: "CSYNC 10 0 A NS AAAA;" + newNS}
	for _, serialMoves := range []bool{false, true} {
		var asked []string
		view := must(ReadSync("ns1", present, func(name dnsname.Name, qtype uint16) (*dns.Msg, error) {
			if asked = append(asked, dns.Type(qtype).String()); serialMoves && qtype == dns.TypeNS {
				s.serial = 11
			}
			return s.ask(name, qtype)
		}, now))
		if !slices.Equal(asked, []string{"DNSKEY", "SOA", "CSYNC", "NS", "A", "AAAA", "SOA"}) {
			t.Errorf("asked for %v", asked)
		}
		if verdict, _ := DecideSync(present, []SyncView{view}, SyncMark{}, now); serialMoves {
			wantVerdict(t, verdict, Inconsistent, "from 10 to 11")
		} else if verdict.Finding != Change || !verdict.NeedsApproval {
			t.Errorf("without the immediate flag: %+v", verdict)
		}
	}
}

func TestSerialsNeverGoBack(t *testing.T) {
	present := delegationOf(oldNS + "DS A")
	_, mark := DecideSync(present, syncViews(present, 1, having("CSYNC 8 3 A NS AAAA;"+oldNS)), SyncMark{}, now)
	for _, c := range []struct {
		name    string
		number  int
		server  server
		later   time.Duration
		finding Finding
	}{
		{"the same", 1, server{records: "CSYNC 8 3 A NS;" + newNS}, 0, Change},
		{"a lower zone serial", 1, server{records: "CSYNC 8 3 A NS;" + newNS, serial: 9}, 0, Refused},
		{"a lower CSYNC serial", 1, server{records: "CSYNC 7 3 A NS;" + newNS}, 0, Refused},
		{"which counts only with soaminimum", 1, server{records: "CSYNC 7 1 A NS;" + newNS}, 0, Change},
		{"another provider counts its own", 2, server{records: all + newNS, serial: 2}, 0, Change},
		{"but has no older signatures", 2, server{records: all + newNS, age: time.Hour}, 0, Refused},
		{"long after", 1, server{records: all + newNS, serial: 2}, markLife + time.Hour, Change},
	} {
		if verdict, _ := DecideSync(present, syncViews(present, c.number, []server{c.server}), mark, now.Add(c.later)); verdict.Finding != c.finding {
			t.Errorf("%s: %s (%s)", c.name, verdict.Finding, verdict.Reason)
		}
	}
}
