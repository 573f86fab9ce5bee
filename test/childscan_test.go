package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/rr"
)

// scanningParent is the signed zone example. with childscan, under live checks.
type scanningParent struct {
	*parentServer
	lab *childLab
	// childscan, dsync and more are lines for those two and for the block.
	childscan, dsync, more string
}

// Two servers for children, by names that the parent zone has itself.
const (
	scanKnotIP = "127.0.1.2"
	scanApex   = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n@ NS ns\nns A 127.0.0.1\nbind A " + bindIP + "\nknot A " + scanKnotIP + "\n"
)

func newScanningParent(t *testing.T, lab *childLab, delegations string) *scanningParent {
	t.Helper()
	p := &scanningParent{parentServer: newParentServer(t), lab: lab, childscan: "interval never"}
	testbed.WriteFile(t, p.dir, "db", scanApex+delegations)
	return p
}

func (p *scanningParent) corefile() string {
	_, port, _ := net.SplitHostPort(p.dns)
	return fmt.Sprintf(`example.:%s {
	bind 127.0.0.1
	prometheus %s
	zonecut {
		reach 127.0.0.0/8 ::1/128
		%s
		%s
	}
	deleg
	dsync {
		target notify.example. 127.0.0.1
		%s
	}
	childscan {
		listen %s
		%s
	}
	livezone db {
		reload 50ms
		sign
	}
	transfer {
		to *
	}
	%s
}`, port, p.metrics, p.lab.options(), p.settings, p.dsync, p.updates, p.childscan, p.more)
}

func (p *scanningParent) start() *scanningParent {
	p.t.Helper()
	p.CoreDNS = testbed.StartCoreDNS(p.t, p.dir, p.corefile())
	return p
}

func notifyOf(child string, qtype uint16) *dns.Msg {
	message := new(dns.Msg).SetNotify(child).SetEdns0(1232, false)
	message.Question[0].Qtype = qtype
	return message
}

func sendMsg(t *testing.T, network, addr string, message *dns.Msg) rawReply {
	t.Helper()
	packed, err := message.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return sendRaw(t, network, addr, packed)
}

// notify has the child looked at, and waits for a line of the log about the outcome.
func (p *scanningParent) notify(child string, qtype uint16, outcome string) {
	p.t.Helper()
	sendMsg(p.t, "udp", p.updates, notifyOf(child, qtype)).want(p.t, dns.RcodeSuccess, "")
	p.WaitLog(fmt.Sprintf(`%s of %s \(\w+\) %s`, dns.Type(qtype), child, outcome))
}

// published returns the data of a child's records of some types, as the parent has them.
func (p *scanningParent) published(child string, types ...string) string {
	var found []string
	for _, line := range p.records(child) {
		if fields := strings.Fields(line); slices.Contains(types, fields[2]) {
			found = append(found, strings.Join(fields[3:], " "))
		}
	}
	slices.Sort(found)
	return strings.Join(found, ", ")
}

func (p *scanningParent) wantPublished(child, want string, types ...string) {
	p.t.Helper()
	if got := p.published(child, types...); !strings.EqualFold(got, want) {
		p.t.Errorf("%s has %q, want %q", child, got, want)
	}
}

func dsOfKeys(keys ...childKey) string {
	var data []string
	for _, key := range keys {
		data = append(data, strings.Join(strings.Fields(key.line("DS"))[4:], " "))
	}
	slices.Sort(data)
	return strings.Join(data, ", ")
}

func TestNotificationsOnASharedPort(t *testing.T) {
	t.Parallel()
	p := newScanningParent(t, newChildLab(t), "child NS knot\n")
	p.childscan = "types CDS\nchild_rate 1 1h\nbootstrap at-ns manual\ninterval 12h"
	p.more = "ddnsrecv {\nlisten " + p.updates + "\nbootstrap manual\n}"
	p.start()

	for _, network := range []string{"udp", "tcp"} {
		reply := sendMsg(t, network, p.updates, notifyOf("Child.example.", dns.TypeCDS))
		if reply.want(t, dns.RcodeSuccess, ""); reply.Opcode != dns.OpcodeNotify || reply.Question[0].Name != "Child.example." {
			t.Errorf("the acknowledgement is\n%s", reply)
		}
	}
	p.WaitLog(`CDS of child.example. \(notify\) unreachable`)
	sendMsg(t, "udp", p.updates, notifyOf("child.example.", dns.TypeCDS)).want(t, dns.RcodeSuccess, "option child_rate")
	sendMsg(t, "udp", p.updates, notifyOf("child.example.", dns.TypeCSYNC)).want(t, dns.RcodeRefused, "does not take CSYNC")
	sendMsg(t, "udp", p.updates, notifyOf("child.example.", dns.TypeSOA)).want(t, dns.RcodeRefused, "")
	sendMsg(t, "udp", p.updates, notifyOf("nobody.example.", dns.TypeCDS)).want(t, dns.RcodeRefused, "not delegated")
	sendMsg(t, "udp", p.updates, notifyOf("a.child.example.", dns.TypeCDS)).want(t, dns.RcodeRefused, "not delegated")
	sendMsg(t, "udp", p.updates, notifyOf("child.test.", dns.TypeCDS)).want(t, dns.RcodeNotAuth, "no child")
	sendMsg(t, "udp", p.dns, notifyOf("child.example.", dns.TypeCDS)).want(t, dns.RcodeRefused, "of scanner.notify.example.")
	if reason := sendMsg(t, "udp", p.dns, notifyOf("example.", dns.TypeSOA)).reason(); strings.Contains(reason.ExtraText, "send them") {
		t.Error("a NOTIFY(SOA) was redirected")
	}
	if out, _ := testbed.Nsupdate(t, p.updates, "", "example.", "update delete child.example. DS"); !strings.Contains(out, "REFUSED") {
		t.Errorf("an unsigned UPDATE on the shared port: %s", out)
	}

	two := notifyOf("child.example.", dns.TypeCDS)
	two.Question = append(two.Question, dns.Question{Name: "other.example.", Qtype: dns.TypeCDS, Qclass: dns.ClassINET})
	sendMsg(t, "udp", p.updates, two).want(t, dns.RcodeFormatError, "")
	two.Question, two.Answer = two.Question[:1], []dns.RR{&dns.CSYNC{Hdr: dns.RR_Header{Name: "other.example.", Rrtype: dns.TypeCSYNC, Class: dns.ClassINET}}}
	conn, err := dns.Dial("udp", p.updates)
	if err != nil || conn.WriteMsg(two) != nil {
		t.Fatal("cannot send: ", err)
	}
	defer conn.Close()
	p.WaitLog("for child.example.: discarded")
}

func TestScannerAnnouncements(t *testing.T) {
	t.Parallel()
	p := newScanningParent(t, newChildLab(t), "").start()
	_, port, _ := net.SplitHostPort(p.updates)
	receiver := "ddnsrecv {\nlisten " + p.updates + "\nbootstrap manual\n}"
	for _, c := range []struct{ childscan, dsync, more, endpoints, target, params string }{
		{"interval 12h", "", "", "CDS NOTIFY # @, CDS SCANNER 0 @, CSYNC NOTIFY # @, CSYNC SCANNER 0 @", "notify.example.", "at-ns 43200"},
		{"interval never\nbootstrap none", "", "", "CDS NOTIFY # @, CDS SCANNER 0 ., CSYNC NOTIFY # @, CSYNC SCANNER 0 .", "notify.example.", ""},
		{"types CDS\nbootstrap manual", "", receiver, "ANY UPDATE # @, CDS NOTIFY # @, CDS SCANNER 0 @, CSYNC SCANNER 0 .", "notify.example.", "manual 86400"},
		{"types CDS\nbootstrap rfc8078 manual", "", receiver,
			"ANY UPDATE # notify.example., CDS NOTIFY # @, CDS SCANNER 0 @, CSYNC SCANNER 0 .", "scanner.notify.example.", "at-apex,manual 86400"},
		{"types CSYNC", "scan_target s.example. 127.0.0.1", receiver,
			"ANY UPDATE # notify.example., CDS SCANNER 0 ., CSYNC NOTIFY # @, CSYNC SCANNER 0 @", "s.example.", "86400"},
	} {
		p.childscan, p.dsync, p.more = c.childscan, c.dsync, c.more
		if err := p.Reload(p.corefile()); err != nil {
			t.Fatal(err)
		}
		testbed.Eventually(t, func() error {
			got := strings.Join([]string{p.published("*._dsync.example.", "DSYNC"), svcbParams(t, p.dns, c.target)}, "; ")
			if want := strings.NewReplacer("#", port, "@", c.target).Replace(c.endpoints) + "; " + c.params; got != want {
				return fmt.Errorf("with %q: %s, want %s", c.childscan, got, want)
			}
			return nil
		})
		if len(testbed.Ask(t, p.dns, c.target, dns.TypeA).Answer) != 1 {
			t.Errorf("%s has no address", c.target)
		}
		if got := svcbParams(t, p.dns, "notify.example."); c.target != "notify.example." && got != "manual" {
			t.Errorf("the UPDATE target announces %q", got)
		}
	}
}

func svcbParams(t *testing.T, addr, name string) string {
	var params []string
	for _, record := range testbed.Ask(t, addr, name, dns.TypeSVCB).Answer {
		if methods, ok := rr.ReadBootstrap(record.(*dns.SVCB)); ok {
			params = append(params, strings.Join(methods, ","))
		}
		if seconds, ok := rr.ReadInterval(record.(*dns.SVCB)); ok {
			params = append(params, fmt.Sprint(seconds))
		}
	}
	return strings.Join(params, " ")
}

func TestScannerRefusesToStart(t *testing.T) {
	t.Parallel()
	for want, change := range map[string]func(*scanningParent){
		"`checks local` forbids":   func(p *scanningParent) { p.settings = "checks local" },
		`"unsigned" is not one of`: func(p *scanningParent) { p.childscan = "bootstrap unsigned" },
		"is not a duration":        func(p *scanningParent) { p.childscan = "retry 1m soon" },
		"ds_ttl is 5":              func(p *scanningParent) { p.childscan = "ds_ttl 5" },
		"the interval written":     func(p *scanningParent) { p.dsync = "interval notify.example. 1h" },
		"must differ from target": func(p *scanningParent) {
			p.dsync, p.more = "scan_target notify.example.", "ddnsrecv {\nlisten "+p.updates+"\nbootstrap manual\n}"
		},
	} {
		p := newScanningParent(t, newChildLab(t), "")
		change(p)
		if out := testbed.FailToStart(t, p.dir, p.corefile()); !strings.Contains(out, want) {
			t.Errorf("want %q in: %s", want, out)
		}
	}
}
