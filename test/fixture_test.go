package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/testbed"
)

// fixtures has a folder for each version whose state must stay readable.
const fixtures = "testdata/stored"

// fixtureFacts is what the server showed that made a fixture.
type fixtureFacts struct {
	stock
	Serial  uint32
	DNSKEYs []string
	// Captured is an UPDATE that was applied, and then overtaken by another.
	Captured []byte
}

func (p *parentServer) servedSerial() uint32 {
	p.t.Helper()
	return testbed.Ask(p.t, p.dns, "example.", dns.TypeSOA).Answer[0].(*dns.SOA).Serial
}

func TestMakeFixture(t *testing.T) {
	name := os.Getenv("ZONECUT_FIXTURE")
	if name == "" {
		t.Skip("ZONECUT_FIXTURE=NAME makes " + fixtures + "/NAME")
	}
	dir := filepath.Join(fixtures, name)
	succeed(t, os.MkdirAll(fixtures, 0o755))
	succeed(t, os.Mkdir(dir, 0o755)) // a fixture is never made again
	p := newKeptParent(t)
	p.zone = "sign {\nvalidity 60s 20s\n}" // so that every test meets expired signatures
	p.start()
	facts := fixtureFacts{Captured: p.fill(looseKey(t, "child.example."))}
	facts.stock, facts.Serial, facts.DNSKEYs = p.stock(), p.servedSerial(), p.recordsOf("example.", "DNSKEY")
	p.operator().says("Saved", "backup", filepath.Join(dir, "backup"))
	p.Stop()
	succeed(t, os.CopyFS(filepath.Join(dir, "state"), os.DirFS(p.operator().state)))
	for _, file := range []string{"db", "scanned.db"} {
		text, err := os.ReadFile(filepath.Join(p.dir, file))
		succeed(t, err)
		testbed.WriteFile(t, dir, "zones/"+file, string(text))
	}
	text, err := json.MarshalIndent(facts, "", "\t")
	succeed(t, err)
	testbed.WriteFile(t, dir, "facts.json", string(text)+"\n")
}

func TestFixturesOpen(t *testing.T) {
	t.Parallel()
	dirs, _ := filepath.Glob(fixtures + "/*/facts.json")
	if present := fmt.Sprintf("%s/format-%d/facts.json", fixtures, store.Format); !slices.Contains(dirs, present) {
		t.Errorf("%s is missing; docs/storage.md says how to make it", present)
	}
	for _, path := range dirs {
		dir := filepath.Dir(path)
		for _, from := range []string{"state", "backup"} {
			t.Run(filepath.Base(dir)+"/"+from, func(t *testing.T) {
				t.Parallel()
				var facts fixtureFacts
				text, err := os.ReadFile(path)
				succeed(t, err)
				succeed(t, json.Unmarshal(text, &facts))
				p := newKeptParent(t)
				for _, file := range []string{"db", "scanned.db"} {
					text, err := os.ReadFile(filepath.Join(dir, "zones", file))
					succeed(t, err)
					testbed.WriteFile(t, p.dir, file, string(text))
				}
				if from == "state" {
					succeed(t, os.CopyFS(p.operator().state, os.DirFS(filepath.Join(dir, from))))
				} else {
					p.operator().says("Restored", "restore", "--move", filepath.Join(dir, from))
				}
				p.start().wantFacts(facts)
			})
		}
	}
}

func (p *keptParent) wantFacts(facts fixtureFacts) {
	p.wantStock(facts.stock)
	if serial := p.servedSerial(); serial < facts.Serial {
		p.t.Errorf("the serial is %d, and was %d", serial, facts.Serial)
	}
	p.verifyZone()
	// By now the message has expired, unless the fixture is new. The receiver's own
	// tests, which can set the clock, show that it is remembered.
	if reply := sendRaw(p.t, "tcp", p.updates, facts.Captured); reply.Rcode != dns.RcodeBadTime {
		reply.want(p.t, dns.RcodeSuccess, "")
	}
	p.wantDSTag(3)
	p.approveHeld(facts.stock)
	// With time a new ZSK comes beside them.
	served := p.recordsOf("example.", "DNSKEY")
	for _, key := range facts.DNSKEYs {
		if !slices.Contains(served, key) {
			p.t.Errorf("%s is gone", key)
		}
	}
}
