package peering

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// FuzzMessage reads one input as the body of a signed message, and as a URI record.
func FuzzMessage(f *testing.F) {
	f.Add([]byte(`{"from":"a.test.","to":"B.test","nonce":"n","session":"s","sequence":7,"items":[{"zone":"z.","payload":{"a":"<"},"ask":true}],"refused":[0]}`))
	f.Add([]byte("\x00\x01\x00\x01dns://dns.a.test:5399/"))
	identity := dnsname.MustParse("a.test.")
	// Parse verifies nothing, so one signature serves every message.
	key, err := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
	must(f, err)
	bare, err := new(dns.Msg).Pack()
	must(f, err)
	signed, err := sig0.Sign(bare, identity, key, time.Now(), time.Now().Add(signedFor))
	must(f, err)
	read := func(t *testing.T, message *dns.Msg) (request, error) {
		packed, err := message.Pack()
		must(t, err)
		packed[11]++ // the count of additional records
		parsed, err := sig0.Parse(append(packed, signed[len(bare):]...))
		must(t, err)
		_, r, err := readSigned(parsed)
		return r, err
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if at, err := (&search{identity: identity}).readURI(wire.Rdata(input), "dns", 53); err == nil &&
			(at.port == 0 || !dns.IsSubDomain("a.test.", at.host.String()) || !bytes.EqualFold(input[4:10], []byte("dns://"))) {
			t.Fatalf("%q leads to %s port %d", input, at.host, at.port)
		}
		if len(input) > maxBatch/8 {
			return
		}
		message := new(dns.Msg).SetNotify("z.").SetEdns0(1232, false)
		message.IsEdns0().Option = []dns.EDNS0{rr.MultiSigner{Operation: rr.OperationSync, Body: input}.Option()}
		r, err := read(t, message)
		if err != nil {
			return
		}
		message = new(dns.Msg).SetNotify("z.")
		must(t, attach(message, r.operation, r.offers, r.body))
		again, err := read(t, message)
		must(t, err)
		before, _ := json.Marshal(r.body)
		after, _ := json.Marshal(again.body)
		if !bytes.Equal(before, after) || again.From != r.From || again.To != r.To || again.Sequence != r.Sequence {
			t.Fatalf("%s is read again as %s", before, after)
		}
		for _, each := range again.Items {
			if text, _ := json.Marshal(each); len(text) > each.size() {
				t.Fatalf("%s has over %d octets", text, each.size())
			}
		}
	})
}
