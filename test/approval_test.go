package test

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

func TestApprovalJudgesTheUpdateAgain(t *testing.T) {
	t.Parallel()
	p := newParentServer(t)
	stolen, old, next := p.trust("child.example.", dnskey.Ed25519), p.trust("child.example.", dnskey.Ed25519), looseKey(t, "child.example.")
	registrar := looseKey(t, "registrar.test.")
	testbed.WriteFile(t, p.dir, "sponsored", "child\n")
	p.settings, p.ddnsrecv = "hold", fmt.Sprintf("registrar_file %s.key sponsored", registrar.path)
	p.start()
	op := operatorOf(t, p.dir)
	hold := func(k signingKey, lines ...string) (id string) {
		t.Helper()
		text := p.sendUpdate(k.sign(t, lines...), dns.RcodeRefused, "held as change").reason().ExtraText
		if _, err := fmt.Sscanf(text, "held as change %s", &id); err != nil {
			t.Fatal(err)
		}
		return id
	}

	id := hold(stolen, setDS(2)...)
	op.says("revoked", "keys", "revoke", "child.example.", strconv.Itoa(int(stolen.Public().Tag())))
	op.fails("is revoked", "changes", "approve", id)

	id = hold(registrar, setDS(3)...)
	testbed.WriteFile(t, p.dir, "sponsored", "sibling\n")
	p.WaitLog("read the files of the registrar")
	op.fails("not authorised", "changes", "approve", id)

	// It touches NS alone, and asks for the DS that the next change replaces.
	move := []string{"needs " + testbed.Ask(t, p.dns, "child.example.", dns.TypeDS).Answer[0].String(), "add child.example. 300 NS ns.new.test."}
	conditional, lapsed, renewed := hold(old, move...), hold(old, setDS(4)...), hold(old, setDS(5)...)
	p.wantDSTag(1)
	p.sendUpdate(old.sign(t, "add "+next.keyRecord()), dns.RcodeSuccess, "")
	p.sendUpdate(next.sign(t, "delete "+old.keyRecord()), dns.RcodeSuccess, "")
	hold(next, setDS(5)...)
	hold(next, move...)
	p.Restart()
	op.fails("is superseded", "changes", "approve", lapsed)
	op.says("applied", "changes", "approve", renewed)
	p.wantDSTag(5)
	op.fails("a prerequisite is not met", "changes", "approve", conditional)
	if held := jsonOf[admin.Changes](op, "changes", "list").Held; len(held) > 0 {
		t.Errorf("still held: %+v", held)
	}
}
