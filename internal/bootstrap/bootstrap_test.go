package bootstrap

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

var (
	key, other = dnskey.Public{Key: "key"}, dnskey.Public{Key: "other"}
	secure     = Report{Quality: Secure, Keys: []dnskey.Public{key}}
	everything = Config{
		Methods:      []childkey.Method{childkey.AtApex, childkey.AtNS, childkey.Unsigned, childkey.Manual},
		UnsignedWait: 2 * time.Hour, UnsignedLooks: 3,
	}
)

func TestJudge(t *testing.T) {
	type r = []Report
	plain, more := Report{Quality: Insecure, Keys: secure.Keys}, Report{Quality: Insecure, Keys: []dnskey.Public{key, other}}
	wrong := Report{Quality: Secure, Keys: []dnskey.Public{other}}
	denied, absent, bogus, silent := Report{Quality: Secure}, Report{Quality: Insecure}, Report{Quality: Bogus}, Report{}
	for name, test := range map[string]struct {
		Evidence
		lastTry bool
		want    Outcome
	}{
		"at-apex":                {Evidence: Evidence{Signed: true, Servers: r{secure, secure}}, want: Proven},
		"one server behind":      {Evidence: Evidence{Signed: true, Servers: r{secure, denied}}, lastTry: true, want: Unclear},
		"one server silent":      {Evidence: Evidence{Signed: true, Servers: r{secure, silent}}, want: Unclear},
		"left out in the end":    {Evidence: Evidence{Signed: true, Servers: r{secure, silent}}, lastTry: true, want: Proven},
		"no answer at all":       {Evidence: Evidence{Signed: true, Servers: r{silent}}, lastTry: true, want: Unclear},
		"bogus":                  {Evidence: Evidence{Signed: true, Servers: r{secure, bogus}}, want: Disproven},
		"a DS bars the weaker":   {Evidence: Evidence{Signed: true, Servers: r{plain}, Signals: r{secure}}, want: Disproven},
		"at-ns":                  {Evidence: Evidence{Servers: r{plain}, Signals: r{secure, secure}}, want: Proven},
		"signal alone":           {Evidence: Evidence{Servers: r{absent}, Signals: r{secure}}, want: Unclear},
		"signal and no server":   {Evidence: Evidence{Signals: r{secure}}, want: Unclear},
		"sets differ":            {Evidence: Evidence{Servers: r{more}, Signals: r{secure}}, want: Unclear},
		"one signal unsigned":    {Evidence: Evidence{Servers: r{plain}, Signals: r{secure, plain}}, want: Disproven},
		"signal for another key": {Evidence: Evidence{Servers: r{plain}, Signals: r{wrong}}, want: Disproven},
		"signal blocked":         {Evidence: Evidence{Servers: r{plain}, Signals: r{silent}}, lastTry: true, want: Unclear},
		"unsigned":               {Evidence: Evidence{Servers: r{plain}, Signals: r{denied, plain}, Vantages: r{plain}}, want: Seen},
		"vantage differs":        {Evidence: Evidence{Servers: r{plain}, Vantages: r{more}}, want: Unclear},
		"vantage alone":          {Evidence: Evidence{Vantages: r{plain}}, want: Unclear},
		"every server":           {Evidence: Evidence{Servers: r{plain, silent}}, lastTry: true, want: Unclear},
	} {
		if got := everything.Judge(test.Evidence, key, test.lastTry); got.Outcome != test.want {
			t.Errorf("%s: %+v, want %s", name, got, test.want)
		}
	}
	weak := Config{Methods: everything.Methods[1:]}
	if got := weak.Judge(Evidence{Signed: true, Servers: r{secure}, Signals: r{secure}}, key, true); got.Outcome != Inapplicable {
		t.Errorf("a signed child without at-apex: %+v", got)
	}
}

func TestAdvance(t *testing.T) {
	type look struct {
		minute  int64
		outcome Outcome
		picture string
	}
	for name, test := range map[string]struct {
		looks     []look
		validated bool
		stage     childkey.Stage
	}{
		"a whole watch":         {[]look{{0, Seen, "a"}, {60, Seen, "a"}, {120, Seen, "a"}}, true, childkey.Validating},
		"hurried looks":         {[]look{{0, Seen, "a"}, {1, Seen, "a"}, {2, Seen, "a"}, {999, Seen, "a"}}, false, childkey.Validating},
		"a change restarts":     {[]look{{0, Seen, "a"}, {60, Seen, "a"}, {61, Unclear, "b"}, {120, Seen, "a"}}, false, childkey.Validating},
		"silence does not":      {[]look{{0, Seen, "a"}, {60, Unclear, ""}, {120, Seen, "a"}, {180, Seen, "a"}}, true, childkey.Validating},
		"patience runs out":     {[]look{{0, Unclear, ""}, {9, Unclear, ""}, {19, Unclear, ""}, {29, Unclear, ""}, {39, Unclear, ""}, {49, Unclear, ""}}, false, childkey.Rejected},
		"but cannot be hurried": {[]look{{0, Unclear, ""}, {0, Unclear, ""}, {0, Unclear, ""}, {0, Unclear, ""}, {0, Unclear, ""}, {0, Unclear, ""}}, false, childkey.Validating},
		"left to the operator":  {[]look{{0, Inapplicable, ""}}, false, childkey.AwaitsOperator},
	} {
		offer, validated := childkey.Offer{Stage: childkey.Validating}, false
		for _, l := range test.looks {
			offer, validated = everything.Advance(offer, Finding{Outcome: l.outcome}, l.picture, time.Unix(1e9+60*l.minute, 0))
		}
		if validated != test.validated || offer.Stage != test.stage {
			t.Errorf("%s: %t, %+v", name, validated, offer)
		}
	}
}

func TestAMoveDuringTheLookVoidsIt(t *testing.T) {
	for moves, want := range []childkey.State{childkey.Trusted, childkey.Unknown} {
		state, err := store.Open(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = state.Close() })
		child, tenure := dnsname.MustParse("child."), uint64(0)
		d := NewDesk(&childkey.Registry{Store: state, Now: time.Now, Tenure: func(context.Context, dnsname.Name) (uint64, error) { return tenure, nil }})
		d.Config, d.Decided = everything, func(childkey.Info) {}
		d.Present = func(context.Context, dnsname.Name) (delegation.Delegation, error) { return delegation.New(child), nil }
		d.Look = func(context.Context, delegation.Delegation) Evidence {
			tenure += uint64(moves)
			return Evidence{Signed: true, Servers: []Report{secure}}
		}
		if _, err := d.Offer(t.Context(), Request{Child: child, Key: key}); err != nil {
			t.Fatal(err)
		}
		if err := d.visit(t.Context(), child, true); err != nil {
			t.Fatal(err)
		}
		if ring, err := d.Keys.Ring(t.Context(), child); err != nil || ring.State(key) != want {
			t.Errorf("after %d moves: %+v, %v", moves, ring, err)
		}
	}
}

func TestSendersTakeTurns(t *testing.T) {
	q := newQueue()
	for _, name := range []dnsname.Name{"a", "b", "a", "c"} {
		q.push(datagrams, name)
	}
	q.push(netip.MustParsePrefix("127.0.0.1/32"), "z")
	var order dnsname.Name
	for child, _, ok := q.take(); ok; child, _, ok = q.take() {
		order += child
		q.push(datagrams, "a") // which is busy
	}
	if order != "azbc" {
		t.Errorf("the order is %q", string(order))
	}
}
