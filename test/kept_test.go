package test

import (
	"encoding/json"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

// keptParent has some of each kind of state in one store: the signed zone example.
// takes UPDATEs, and the zone scanned. looks at a child on the same server.
type keptParent struct {
	*parentServer
	lab *childLab
	// store has lines for every zonecut directive, and zone has lines for example.'s livezone.
	store, zone string
}

func newKeptParent(t *testing.T) *keptParent {
	p := &keptParent{parentServer: newParentServer(t), lab: newChildLab(t), zone: "sign"}
	// The peers that verify the zone do not know DELEG.
	text, _, _ := strings.Cut(parentsZone, "both ")
	testbed.WriteFile(t, p.dir, "db", text)
	testbed.WriteFile(t, p.dir, "scanned.db", scanApex+"kid NS bind\n")
	testbed.WriteFile(t, p.dir, "kid.db", "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n@ NS bind.scanned.\n@ A 127.0.0.80\n")
	return p
}

func (p *keptParent) corefile() string {
	_, port, _ := net.SplitHostPort(p.dns)
	common := "bind 127.0.0.1\nzonecut {\nreach 127.0.0.0/8 ::1/128\n" + p.lab.options() + p.store
	return fmt.Sprintf("example.:%s {\n%s\nchecks local\n%s\n}\nprometheus %s\ndsync {\ntarget updater.example. 127.0.0.1\n}\n"+
		"ddnsrecv {\nlisten %s\n%s\n}\nlivezone db {\n%s\n}\ntransfer {\nto *\n}\n}\n"+
		"scanned.:%[1]s {\n%[2]s\n}\nchildscan {\nlisten %[5]s\ninterval never\n}\nlivezone scanned.db\n}\n",
		port, common, p.settings, p.metrics, p.updates, p.ddnsrecv, p.zone) + loopbackBlock("kid.scanned.", p.lab.port, "file kid.db")
}

// start waits until changes are taken, which in a fleet needs a leader.
func (p *keptParent) start() *keptParent {
	p.t.Helper()
	p.CoreDNS = testbed.StartCoreDNS(p.t, p.dir, p.corefile())
	testbed.Eventually(p.t, func() error {
		if out, err := p.operator().try("changes", "list"); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	})
	return p
}

func (p *keptParent) operator() operator { return operatorOf(p.t, p.dir) }

// fill gives the child DS 2 and then DS 3, and has DS 4 held. It returns the first of these messages.
func (p *keptParent) fill(child signingKey) (captured []byte) {
	p.t.Helper()
	op, sibling := p.operator(), looseKey(p.t, "sibling.example.")
	op.says("trusted", "keys", "add", child.path+".key")
	op.says("trusted", "keys", "add", sibling.path+".key")
	op.says("revoked", "keys", "revoke", "sibling.example.", "all")
	captured = child.sign(p.t, setDS(2)...)
	p.sendUpdate(captured, dns.RcodeSuccess, "")
	p.sendUpdate(child.sign(p.t, append(setDS(3), "add child.example. 300 NS ns.elsewhere.test.")...), dns.RcodeSuccess, "")
	op.says("CDS scan .*unchanged", "scan", "kid.scanned.")
	p.settings = "hold"
	succeed(p.t, p.Reload(p.corefile()))
	p.sendUpdate(child.sign(p.t, setDS(4)...), dns.RcodeRefused, "approv")
	return captured
}

// stock is what users see of a keptParent's state. Fixtures hold it as JSON, so
// it has types of its own, which a new field elsewhere does not change.
type stock struct {
	Delegation  []string
	ReceiverKey []string
	ChildKeys   []struct{ Child, State, Rdata string }
	Held        []struct{ ID, Child string }
	Looks       []stockLook
	Audit       []struct {
		Time, Child, Verdict string
		Before, After        []string
	}
}

type stockLook struct{ Kind, Time, Trigger, Result string }

func (p *keptParent) recordsOf(below string, types ...string) []string {
	return slices.DeleteFunc(p.records(below), func(line string) bool { return !slices.Contains(types, strings.Fields(line)[2]) })
}

func (p *keptParent) stock() stock {
	p.t.Helper()
	op := p.operator()
	s := jsonOf[stock](op, "changes", "list", "child.example.")
	s.Delegation, s.ReceiverKey = p.recordsOf("child.example.", "NS", "DS", "A"), p.recordsOf("updater.example.", "KEY")
	s.Looks = jsonOf[struct{ Scan struct{ Looks []stockLook } }](op, "status", "kid.scanned.").Scan.Looks
	succeed(p.t, json.Unmarshal([]byte(op.says("", "keys", "list", "--json")), &s.ChildKeys))
	succeed(p.t, json.Unmarshal([]byte(op.says("", "audit", "child.example.", "--json")), &s.Audit))
	if len(s.Delegation) != 6 || len(s.ReceiverKey) != 1 || len(s.ChildKeys) != 2 || len(s.Held) != 1 || len(s.Looks) == 0 || len(s.Audit) < 4 {
		p.t.Fatalf("some state is missing: %+v", s)
	}
	return s
}

func (p *keptParent) wantStock(want stock) {
	p.t.Helper()
	if got := p.stock(); !reflect.DeepEqual(got, want) {
		p.t.Fatalf("the state is\n%+v\nand was\n%+v", got, want)
	}
}

// approveHeld makes the change that fill left, which takes the zone's private keys.
func (p *keptParent) approveHeld(s stock) {
	p.t.Helper()
	p.operator().says("applied", "changes", "approve", s.Held[0].ID)
	if ds := p.recordsOf("child.example.", "DS"); len(ds) != 1 || !strings.Contains(ds[0], " DS 4 ") {
		p.t.Errorf("after the approval the zone has %q", ds)
	}
	p.verifyZone()
}
