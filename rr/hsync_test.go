package rr

import (
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestHSYNCTextAndWire(t *testing.T) {
	for _, c := range []struct{ in, text, wire string }{
		{"ON AGENT YES msa.a.", "ON AGENT YES msa.a.", "010201036d7361016100"},
		{"off owner no MSA", "OFF OWNER NO MSA.a.", "020102034d5341016100"},
		{"1 1 2 @", "ON OWNER NO a.", "010102016100"},
		{"200 3 255 a.", "200 3 255 a.", "c803ff016100"},
		{`\# 6 020201016100`, "OFF AGENT YES a.", "020201016100"},
	} {
		h, err := ParseHSYNC(c.in, "a.")
		if err != nil {
			t.Fatalf("%s: %v", c.in, err)
		}
		if wire, _ := h.wire(); h.String() != c.text || hex.EncodeToString(wire) != c.wire {
			t.Errorf("%s: got %s, %x", c.in, h, wire)
		}
		stock, err := dns.NewRR("z. 60 HSYNC " + c.text)
		if err != nil {
			t.Fatal(err)
		}
		packed, err := (&dns.Msg{Answer: []dns.RR{stock, NewHSYNC("z", 60, *h)}}).Pack()
		var back dns.Msg
		if err != nil || back.Unpack(packed) != nil {
			t.Fatalf("%s does not survive a message: %v", c.in, err)
		}
		for _, record := range back.Answer {
			if got, ok := AsHSYNC(dns.Copy(record)); !ok || *got != *h {
				t.Errorf("%s came back as %v", c.in, record)
			}
		}
	}
}

func TestHSYNCErrors(t *testing.T) {
	for text, want := range map[string]string{
		"0 AGENT YES a.": "State", "ON 0 YES a.": "NSMgmt", "ON AGENT 0 a.": "Sign", "ON AGENT 256 a.": "Sign",
		"YES AGENT ON a.": "State", "ON AGENT a.": "4 fields", "ON AGENT YES a": "relative",
		`\# 6 010001016100`: "NSMgmt is 0", `\# 3 010101`: "cut short", `\# 5 010101c00c`: "compressed", `\# 5 0101010000`: "goes on",
	} {
		if _, err := ParseHSYNC(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	for h, want := range map[HSYNC]string{{0, 1, 1, "a."}: "State is 0", {1, 3, 1, "a."}: "NSMgmt is 3", {1, 1, 1, "."}: "root"} {
		if err := h.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", &h, err, want)
		}
	}
}

func TestMultiSignerOption(t *testing.T) {
	hello := MultiSigner{OperationHello, TransportDNS | TransportAPI, ModelLeader, []byte("x")}
	with := func(options ...dns.EDNS0) *dns.Msg {
		msg := new(dns.Msg).SetEdns0(1232, false)
		msg.IsEdns0().Option = options
		return msg
	}
	raw := func(data string) dns.EDNS0 { return &dns.EDNS0_LOCAL{Code: 65006, Data: []byte(data)} }
	if got := hello.Option(); !reflect.DeepEqual(got, raw("\x01\x03\x01\x00x")) {
		t.Errorf("the option is %v", got)
	}
	if got, found, err := MultiSignerOf(with(hello.Option())); !found || err != nil || !reflect.DeepEqual(got, hello) {
		t.Errorf("got %v, %v, %v", got, found, err)
	}
	for _, bad := range []*dns.Msg{with(raw("\x01\x01\x01")), with(raw("\x00\x01\x01\x00")), with(hello.Option(), hello.Option())} {
		if _, found, err := MultiSignerOf(bad); !found || err == nil {
			t.Errorf("accepted %v", bad)
		}
	}
}

func TestHSYNCParams(t *testing.T) {
	for _, c := range []struct{ in, text, wire string }{
		{"pubcds pubkey", "pubkey pubcds", "0006000000070000"},
		{`key7 key1="a,b c"`, `key1=a,b\032c pubcds`, "00010005612c62206300070000"},
		{`\# 8 0007000000060000`, `\# 8 0007000000060000`, "0007000000060000"},
		{"", `\# 0`, ""},
	} {
		h, err := ParseHSYNCParams(c.in)
		if err != nil || h.String() != c.text || hex.EncodeToString([]byte(h.wire)) != c.wire {
			t.Fatalf("%s: got %v, %v", c.in, h, err)
		}
		if stock, err := dns.NewRR("z. 60 HSYNCPARAM " + c.text); err != nil || !strings.HasSuffix(dns.Copy(stock).String(), "\t"+c.text) {
			t.Errorf("miekg/dns reads %s as %v, %v", c.text, stock, err)
		}
	}
	for _, bad := range []string{"pubkey key6", "pubkey=1", "signers=a", "6", "key65536"} {
		if _, err := ParseHSYNCParams(bad); err == nil {
			t.Errorf("%s was taken", bad)
		}
	}
}
