package multisigner

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"testing"

	"github.com/zonecut/zonecut/internal/wire"
)

// FuzzReport has an agent hear any report from its peer. Whatever that says, the
// agent must keep its own keys and servers, and be able to store what it then knows.
func FuzzReport(f *testing.F) {
	w := newWorld(f, 1, ttls{key: 10, ds: 20, ns: 30, data: 15}).start(true)
	a, b := w.providers[0], w.providers[1]
	w.designate(b, true)
	var last Report
	for w.unfinished() != "" && w.now < 1000 {
		if w.run(1); !b.state.Report.saysTheSame(last) {
			last = b.state.Report
			text, _ := json.Marshal(last)
			f.Add(bytes.Replace(text, []byte(`"seq":`), []byte(`"seq":9`), 1))
		}
	}
	w.finish()
	f.Add([]byte("\x01\x02\x01\x01a\x00,\x02\x02\x02\x01B\x00"))
	facts, now := w.facts(a), w.clock()
	f.Fuzz(func(t *testing.T, input []byte) {
		var records []wire.Rdata
		for rdata := range bytes.SplitSeq(input, []byte(",")) {
			records = append(records, wire.Rdata(rdata))
		}
		roster := ReadRoster(records)
		slices.Reverse(records)
		if reversed := ReadRoster(records); (roster.Fault == nil) != (reversed.Fault == nil) || roster.Fault == nil && roster.Digest() != reversed.Digest() {
			t.Fatalf("the order of the HSYNC records decides: %+v, %+v", roster, reversed)
		}

		var report Report
		if json.Unmarshal(input, &report) != nil {
			return
		}
		heard, news, _ := a.state.Hear(facts.Roster, a.name, b.name, report)
		if !news {
			return
		}
		state := heard.Step(facts, now).State
		if lost := a.plan().Entries.from(a.name).without(state.Report.Plan.Entries); len(lost) > 0 {
			t.Fatalf("the agent gave up %v", lost)
		}
		if err := state.Report.check(); err != nil {
			t.Fatalf("its own report would be refused: %v", err)
		}
		var stored State
		text, err := json.Marshal(state)
		if err = errors.Join(err, json.Unmarshal(text, &stored)); err != nil || !stored.Heard[b.name].saysTheSame(report) {
			t.Fatalf("the report is stored as %+v, %v", stored.Heard[b.name], err)
		}
	})
}
