package rr_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

func TestDE(t *testing.T) {
	msg := new(dns.Msg)
	if rr.DE(msg) {
		t.Error("DE without EDNS")
	}
	opt := msg.SetEdns0(1232, true).IsEdns0()
	if rr.SetDE(opt, true); !rr.DE(msg) || opt.Hdr.Ttl != 0xa000 {
		t.Errorf("flags are %#x after setting DE", opt.Hdr.Ttl)
	}
	if rr.SetDE(opt, false); rr.DE(msg) || opt.Hdr.Ttl != 0x8000 {
		t.Errorf("flags are %#x after clearing DE", opt.Hdr.Ttl)
	}
}
