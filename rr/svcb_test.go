package rr_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

func TestSVCBKeysByName(t *testing.T) {
	const params = `mandatory="bootstrap" port="53" bootstrap="rfc8078,at-ns" interval=86400`
	line := "a. 1 SVCB 0 ."
	for field := range strings.FieldsSeq(params) {
		numbered, err := rr.NumberSVCBParam(field)
		if err != nil {
			t.Fatal(err)
		}
		line += " " + numbered
	}
	record, err := dns.NewRR(line)
	svcb, ok := record.(*dns.SVCB)
	if !ok {
		t.Fatal(err)
	}
	if got := rr.Text(svcb); got != "a.\t1\tIN\tSVCB\t0 . "+params {
		t.Errorf("prints as %s", got)
	}
	if methods, ok := rr.ReadBootstrap(svcb); !ok || !slices.Equal(methods, []string{"at-apex", "at-ns"}) {
		t.Errorf("methods are %q", methods)
	}
	if seconds, ok := rr.ReadInterval(svcb); !ok || seconds != 86400 {
		t.Errorf("interval is %d", seconds)
	}
	if got := rr.Bootstrap("a", "b").String() + rr.Interval(258).String(); got != `a,b\000\000\001\002` {
		t.Errorf("the values are %s", got)
	}

	svcb.Value = []dns.SVCBKeyValue{&dns.SVCBLocal{KeyCode: rr.SVCBInterval, Data: []byte("x")}}
	_, hasInterval := rr.ReadInterval(svcb)
	_, hasBootstrap := rr.ReadBootstrap(svcb)
	if hasInterval || hasBootstrap || !strings.HasSuffix(rr.Text(svcb), `key65290="x"`) {
		t.Errorf("a malformed interval reads as %s", rr.Text(svcb))
	}
}
