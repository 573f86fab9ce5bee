package rr_test

import (
	"encoding/hex"
	"errors"
	"flag"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/zonecut/zonecut/rr"
)

// A fixed seed keeps runs alike; -rapid.seed=0 explores.
func init() {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
}

var delegVectors = []struct{ text, wire string }{
	{`mandatory=server-ipv4 server-ipv4=192.0.2.1,192.0.2.2`, "00000002000100010008c0000201c0000202"},
	{`server-ipv6="2001:db8::1,2001:db8::53:1"`, "0002002020010db800000000000000000000000120010db8000000000000000000530001"},
	{`server-name=NS2.EXAMPLE.NET.,ns3.example.org.`, "00030022034e5332074558414d504c45034e455400036e7333076578616d706c65036f726700"},
	{`include-delegparam=param.example.net.`, "0004001305706172616d076578616d706c65036e657400"},
	// Appendix A.6.
	{`key65280=\032\037\041\045`, "ff0000042025292d"},
	{`key65281="char-string with whitespace"`, "ff01001b636861722d737472696e6720776974682077686974657370616365"},
	{`mandatory=key65534`, "00000002fffe"},

	{`key9 mandatory="key9,server-ipv4" server-ipv4="192.0.2.1"`, "000000040001000900010004c000020100090000"},
	{`mandatory="server-ipv4" key1=\192\000\002\001`, "00000002000100010004c0000201"},
	{`server-name="a\\,b.,c\\\\.d.,e\\\\\\\\f.,g\\\\000."`, "0003001303612c620003632e640003655c660002670000"},
	{`server-name=a\092,b.\044c.`, "0003000803612c6200016300"},
	{`key7="a\"b;(c" key8=""`, "000700066122623b286300080000"},
	{`server-name=.`, "0003000100"},
	{`\# 0`, ""},
	{`\# 8 0001 0004 C0000201`, "00010004c0000201"},
}

func wireOf(t rapid.TB, data dns.PrivateRdata) string {
	t.Helper()
	buf := make([]byte, data.Len())
	if n, err := data.Pack(buf); err != nil || n != len(buf) {
		t.Fatalf("packed %d of %d octets: %v", n, len(buf), err)
	}
	return hex.EncodeToString(buf)
}

func mustInfos(t *testing.T, text string) *rr.DelegInfos {
	t.Helper()
	infos, err := rr.ParseDelegInfos(text, "Example.")
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return infos
}

func TestDelegVectors(t *testing.T) {
	for _, v := range delegVectors {
		infos := mustInfos(t, v.text)
		if got := wireOf(t, infos); got != v.wire {
			t.Errorf("%s packs to %s, want %s", v.text, got, v.wire)
		}
		checkTextRoundTrip(t, infos)
		for _, rrtype := range []string{"DELEG", "delegparam", "TYPE61440"} {
			if got := wireOf(t, stockInfos(t, rrtype+" "+v.text)); got != v.wire {
				t.Errorf("miekg/dns reads %s %s as %s, want %s", rrtype, v.text, got, v.wire)
			}
		}
	}
}

func stockInfos(t rapid.TB, text string) *rr.DelegInfos {
	t.Helper()
	record, err := dns.NewRR("a. " + text)
	infos, ok := rr.AsDelegInfos(record)
	if !ok {
		t.Fatalf("%s: %v", text, err)
	}
	return infos
}

// checkTextRoundTrip holds both parsers to what String prints.
func checkTextRoundTrip(t rapid.TB, infos *rr.DelegInfos) {
	t.Helper()
	text, want := infos.String(), wireOf(t, infos)
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		t.Fatalf("%q is not printable", text)
	}
	if got := wireOf(t, stockInfos(t, "DELEG "+text)); got != want {
		t.Fatalf("miekg/dns reads %s as %s, want %s", text, got, want)
	}
	again, err := rr.ParseDelegInfos(text, "")
	if fault := infos.Validate(); fault != nil && !errors.Is(fault, rr.ErrMandatoryAbsent) {
		if err == nil {
			t.Fatalf("%s parses despite: %v", text, fault)
		}
	} else if err != nil || wireOf(t, again) != want {
		t.Fatalf("%s reads as %v, %v; want %s", text, again, err, want)
	}
}

func TestDelegTextErrors(t *testing.T) {
	long := strings.Repeat("a", 63) + "."
	for text, want := range map[string]string{
		`mandatory`:                              "needs a value",
		`invalid`:                                `unknown key "invalid"`,
		`Server-Name=a.`:                         "lower case",
		`key01=a`:                                "unknown key",
		`key65536`:                               "unknown key",
		`key65535`:                               "reserved",
		`key1=abc`:                               "no multiple of 4",
		`key9=a key9=b`:                          "twice",
		`key9= a`:                                "unknown key",
		`mandatory=mandatory`:                    "may not list",
		`mandatory=key9,key9 key9`:               "twice",
		`server-ipv4=""`:                         "needs a value",
		`server-ipv6`:                            "needs a value",
		`server-name=""`:                         "needs a value",
		`include-delegparam`:                     "needs a value",
		`mandatory=nosuch`:                       "unknown key",
		`server-ipv4=::1`:                        "not an IPv4",
		`server-ipv4=192.0.2.1,`:                 "empty item",
		`server-ipv6=192.0.2.1`:                  "not an IPv6",
		`server-ipv6=fe80::1%lo`:                 "not an IPv6",
		`server-name=ns`:                         "is relative",
		`server-name=@`:                          "is relative",
		`server-name=a\\\\.`:                     "is relative",
		`server-name=a..`:                        "1 to 63",
		`server-name=ü.`:                         "not ASCII",
		`server-name=a\\.b.`:                     "escaped twice",
		`server-name="a.","b."`:                  "whole value",
		`server-name="a.`:                        "not closed",
		`key9=\256`:                              "bad escape",
		`key9=\12`:                               "bad escape",
		`key9=a\`:                                "nothing after",
		`key9=a;b`:                               "quoted or escaped",
		`\# 2 00`:                                "announces 2",
		`\# 3 000100`:                            "ends inside",
		"server-name=a" + long:                   "1 to 63",
		"key9=" + longValue + longValue:          "over 65535",
		"server-name=" + strings.Repeat(long, 4): "over 255",
	} {
		if _, err := rr.ParseDelegInfos(text, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", text, err, want)
		}
	}
}

var longValue = strings.Repeat("x", 32768)

func TestMalformedDelegSurvivesInAMessage(t *testing.T) {
	for wire, want := range map[string]string{
		"00":                   "ends inside",
		"00010004c000":         "ends inside",
		"00000000":             "needs a value",
		"0000000101":           "no multiple of 2",
		"0000000400090008":     "out of order",
		"0009000000080000":     "out of order",
		"0009000000090000":     "twice",
		"00020004c0000201":     "no multiple of 16",
		"00030002c00c":         "compressed",
		"000400020161":         "cut short",
		"00010004c0000201ffff": "ends inside",
	} {
		bad := &dns.RFC3597{Hdr: dns.RR_Header{Name: "a.", Rrtype: rr.TypeDELEG, Class: dns.ClassINET}, Rdata: wire}
		packed, err := (&dns.Msg{Ns: []dns.RR{bad, rr.NewDELEG("a.", 0, rr.DelegServerNames("ns"))}}).Pack()
		var msg dns.Msg
		if err = errors.Join(err, msg.Unpack(packed)); err != nil {
			t.Fatalf("%s: %v", wire, err)
		}
		infos, _ := rr.AsDelegInfos(dns.Copy(msg.Ns[0]))
		if err := infos.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", wire, err, want)
		}
		if wireOf(t, infos) != wire || !strings.HasSuffix(infos.String(), " "+wire) || infos.Addresses() != nil || infos.Keys() != nil {
			t.Errorf("%s became %s", wire, infos)
		}
		if next, _ := rr.AsDelegInfos(msg.Ns[1]); next.String() != "server-name=ns." {
			t.Errorf("the record after %s became %s", wire, next)
		}
	}
}

func TestNamesInDelegAreNeverCompressed(t *testing.T) {
	names := rr.DelegServerNames("a.example.", "b.example.")
	packed, err := (&dns.Msg{Compress: true, Ns: []dns.RR{rr.NewDELEG("example.", 0, names)}}).Pack()
	if err != nil || !strings.HasSuffix(string(packed), "\x01a\x07example\x00\x01b\x07example\x00") {
		t.Errorf("packed as %q, %v", packed, err)
	}
}

func TestCheckServerKeys(t *testing.T) {
	for text, allowed := range map[string]bool{
		``:                                        true,
		`server-ipv4=192.0.2.1 server-ipv6=::1`:   true,
		`mandatory=key9 server-name=a key9`:       true,
		`include-delegparam=a`:                    true,
		`key65280=a`:                              false,
		`mandatory=key9 server-name=a`:            false,
		`server-ipv6=::1 server-name=a`:           false,
		`server-name=a include-delegparam=b key9`: false,
	} {
		if err := mustInfos(t, text).CheckServerKeys(); (err == nil) != allowed {
			t.Errorf("%s: got %v", text, err)
		}
	}
	if err := mustInfos(t, "mandatory=key65534").Validate(); !errors.Is(err, rr.ErrMandatoryAbsent) {
		t.Errorf("an absent mandatory key gives %v", err)
	}
}

func TestDelegAccessors(t *testing.T) {
	infos := mustInfos(t, `server-name=NS,@,b. include-delegparam=p server-ipv6=::1 server-ipv4=192.0.2.1 mandatory=key3`)
	addrs := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.IPv6Loopback()}
	if !slices.Equal(infos.ServerNames(), []string{"NS.Example.", "Example.", "b."}) ||
		!slices.Equal(infos.Includes(), []string{"p.Example."}) || !slices.Equal(infos.Addresses(), addrs) ||
		!slices.Equal(infos.Mandatory(), []rr.DelegKey{rr.KeyServerName}) || !slices.Equal(infos.Keys(), []rr.DelegKey{0, 1, 2, 3, 4}) {
		t.Errorf("wrong values from %s", infos)
	}
	if got := rr.DelegAddresses(addrs[1], netip.MustParseAddr("::ffff:192.0.2.1")).String(); got != "server-ipv4=192.0.2.1 server-ipv6=::1" {
		t.Errorf("DelegAddresses gives %s", got)
	}
	if got := dns.Copy(rr.NewDELEGPARAM("a", 5, rr.DelegIncludes("b"))).String(); got != "a.\t5\tIN\tDELEGPARAM\tinclude-delegparam=b." {
		t.Errorf("NewDELEGPARAM gives %s", got)
	}
	for _, bad := range []*rr.DelegInfos{rr.DelegAddresses(netip.Addr{}), rr.DelegServerNames("a", "b..c"), rr.DelegServerNames()} {
		if bad.Validate() == nil {
			t.Errorf("%s is valid", bad)
		}
	}
}

func TestAnyOctetsInNamesAndValuesRoundTrip(t *testing.T) {
	octet := rapid.OneOf(rapid.Byte(), rapid.SampledFrom([]byte(`,.\"=@; 0`)))
	rapid.Check(t, func(t *rapid.T) {
		var names []byte
		for range rapid.IntRange(1, 3).Draw(t, "names") {
			for _, label := range rapid.SliceOfN(rapid.SliceOfN(octet, 1, 12), 0, 3).Draw(t, "labels") {
				names = append(append(names, byte(len(label))), label...)
			}
			names = append(names, 0)
		}
		value := rapid.SliceOfN(octet, 0, 20).Draw(t, "value")
		var infos rr.DelegInfos
		_, err := infos.Unpack(slices.Concat([]byte{0, 3, 0, byte(len(names))}, names, []byte{0, 9, 0, byte(len(value))}, value, []byte{1, 0, 0, 0}))
		if err = errors.Join(err, infos.Validate()); err != nil {
			t.Fatal(err)
		}
		checkTextRoundTrip(t, &infos)
	})
}

func FuzzDelegWire(f *testing.F) {
	for _, v := range delegVectors {
		wire, _ := hex.DecodeString(v.wire)
		f.Add(wire)
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		var infos rr.DelegInfos
		if _, err := infos.Unpack(wire); err != nil || wireOf(t, &infos) != hex.EncodeToString(wire) {
			t.Fatalf("%x became %s, %v", wire, &infos, err)
		}
		if len(wire) <= dns.MaxMsgSize {
			checkTextRoundTrip(t, &infos)
		}
	})
}

func FuzzDelegText(f *testing.F) {
	for _, v := range delegVectors {
		f.Add(v.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if infos, err := rr.ParseDelegInfos(text, "example."); err == nil {
			checkTextRoundTrip(t, infos)
		}
	})
}
