package rr_test

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

// FuzzSmallParsers gives one input to HSYNC, HSYNCPARAM, the EDNS options and the SVCB parameters.
func FuzzSmallParsers(f *testing.F) {
	for _, seed := range []string{
		"ON AGENT YES a.b", `\# 6 010201 016100`, "\x01\x02\x01\x01a\x00", `pubkey key9="a\000 b" pubcds`, "\x00\x01\x00\x00\x00\x07\x00\x01x",
		`interval="3600"`, "bootstrap=at-apex,rfc9615", "mandatory=interval,bootstrap",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if len(input) < 4096 {
			checkHSYNC(t, input)
			checkHSYNCParams(t, input)
			checkOptions(t, input)
			checkSVCB(t, input)
		}
	})
}

func checkHSYNC(t *testing.T, input []byte) {
	h, err := rr.ParseHSYNC(string(input), "p.")
	if err != nil {
		h = new(rr.HSYNC)
		if _, err := h.Unpack(input); err != nil {
			return
		}
		if got := wireOf(t, h); got != hex.EncodeToString(input) {
			t.Fatalf("HSYNC %x packs to %s", input, got)
		}
	}
	again, err := rr.ParseHSYNC(h.String(), "")
	if hasZero := h.State == 0 || h.NSMgmt == 0 || h.Sign == 0; (err != nil) != hasZero || err == nil && *again != *h {
		t.Fatalf("HSYNC %s reads as %v, %v", h, again, err)
	}
}

func checkHSYNCParams(t *testing.T, input []byte) {
	h, err := rr.ParseHSYNCParams(string(input))
	if err != nil {
		h = new(rr.HSYNCParams)
		if _, err := h.Unpack(input); err != nil || wireOf(t, h) != hex.EncodeToString(input) {
			t.Fatalf("HSYNCPARAM %x became %s, %v", input, h, err)
		}
	}
	if again, err := rr.ParseHSYNCParams(h.String()); err != nil || *again != *h {
		t.Fatalf("HSYNCPARAM %s reads as %v, %v", h, again, err)
	}
}

func checkOptions(t *testing.T, data []byte) {
	msg := new(dns.Msg).SetEdns0(1232, false)
	msg.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: rr.OptionKeyState, Data: data}, &dns.EDNS0_LOCAL{Code: rr.OptionMultiSigner, Data: data}}
	state, found, err := rr.KeyStateOf(msg)
	if !found || (err == nil) != (len(data) >= 4) || err == nil && !bytes.Equal(state.Option().(*dns.EDNS0_LOCAL).Data, data) {
		t.Fatalf("KeyState %x reads as %+v, %v", data, state, err)
	}
	signer, found, err := rr.MultiSignerOf(msg)
	if !found || (err == nil) != (len(data) >= 4 && data[0] != 0) ||
		err == nil && !bytes.Equal(signer.Option().(*dns.EDNS0_LOCAL).Data, slices.Concat(data[:3], []byte{0}, data[4:])) {
		t.Fatalf("Multi-Signer %x reads as %+v, %v", data, signer, err)
	}
}

// checkSVCB wants what Text prints to give the same octets to miekg/dns, once it is numbered.
func checkSVCB(t *testing.T, input []byte) {
	if once, err := rr.NumberSVCBParam(string(input)); err == nil {
		if twice, err := rr.NumberSVCBParam(once); err != nil || twice != once {
			t.Fatalf("%q is numbered as %q, and that as %q, %v", input, once, twice, err)
		}
	}
	for _, key := range []dns.SVCBKey{rr.SVCBBootstrap, rr.SVCBInterval} {
		record := &dns.SVCB{Target: ".", Value: []dns.SVCBKeyValue{&dns.SVCBLocal{KeyCode: key, Data: input}}}
		if methods, _ := rr.ReadBootstrap(record); slices.Contains(methods, "") || slices.Contains(methods, "rfc8078") {
			t.Fatalf("%q lists %q", input, methods)
		}
		_, param, _ := strings.Cut(rr.Text(record), "0 . ")
		numbered, err := rr.NumberSVCBParam(param)
		if err != nil {
			t.Fatalf("%s: %v", param, err)
		}
		again, err := dns.NewRR(". SVCB 1 . " + numbered)
		if err != nil || again.(*dns.SVCB).Value[0].Key() != key || !bytes.Equal(again.(*dns.SVCB).Value[0].(*dns.SVCBLocal).Data, input) {
			t.Fatalf("%s reads as %v, %v", param, again, err)
		}
	}
}
