package rr

import (
	"bytes"
	"testing"

	"github.com/miekg/dns"
)

func TestKeyState(t *testing.T) {
	state := KeyState{KeyTag: 0x1234, State: KeyStateBootstrapping, Data: 1, Text: "wait"}
	for _, test := range []struct {
		name          string
		options       []dns.EDNS0
		want          KeyState
		found, broken bool
	}{
		{name: "none", options: []dns.EDNS0{&dns.EDNS0_LOCAL{Code: OptionMultiSigner}}},
		{name: "one", options: []dns.EDNS0{state.Option()}, want: state, found: true},
		{name: "two", options: []dns.EDNS0{state.Option(), state.Option()}, found: true, broken: true},
		{name: "short", options: []dns.EDNS0{&dns.EDNS0_LOCAL{Code: OptionKeyState, Data: []byte{1, 2, 3}}}, found: true, broken: true},
	} {
		message := new(dns.Msg).SetQuestion("child.example.", dns.TypeKEY).SetEdns0(1232, false)
		message.IsEdns0().Option = test.options
		packed, err := message.Pack()
		if err != nil || message.Unpack(packed) != nil {
			t.Fatalf("%s: no round trip: %v", test.name, err)
		}
		if got, found, err := KeyStateOf(message); got != test.want || found != test.found || (err != nil) != test.broken {
			t.Errorf("%s: got %+v, %t, %v", test.name, got, found, err)
		}
		if test.name == "one" && !bytes.HasSuffix(packed, []byte("\xfd\xea\x00\x08\x12\x34\x09\x01wait")) {
			t.Errorf("packed as %x", packed)
		}
	}
}
