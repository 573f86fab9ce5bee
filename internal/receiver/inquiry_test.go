package receiver

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/rr"
)

func FuzzInquiry(f *testing.F) {
	child, now := dnsname.MustParse("child.example."), time.Unix(1e9, 0)
	key, err := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
	if err != nil {
		f.Fatal(err)
	}
	query := new(dns.Msg).SetQuestion(child.String(), dns.TypeKEY).SetEdns0(udpSize, false)
	query.IsEdns0().Option = []dns.EDNS0{rr.KeyState{KeyTag: 7, State: rr.KeyStateInquiry}.Option()}
	unsigned, _ := query.Pack() // Sign refuses what is no message
	inquiry, err := sig0.Sign(unsigned, child, key, now, now.Add(time.Minute))
	if _, tag, refusal := parseInquiry(inquiry); err != nil || refusal != nil || tag != 7 {
		f.Fatal(err, refusal, tag)
	}
	f.Add(unsigned)
	f.Add(inquiry)
	f.Fuzz(func(t *testing.T, wire []byte) {
		signed, tag, err := parseInquiry(wire)
		if err != nil {
			return
		}
		covered := new(dns.Msg)
		if err := covered.Unpack(signed.Message()); err != nil {
			t.Fatal(err)
		}
		option, _, _ := rr.KeyStateOf(covered)
		if option.KeyTag != tag || dnsname.MustParse(covered.Question[0].Name) != signed.Signer {
			t.Errorf("%s asks about key %d, but has signed %s", signed.Signer, tag, covered)
		}
	})
}
