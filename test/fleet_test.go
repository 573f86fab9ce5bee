package test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/testbed"
)

func (r *replica) awaitText(text string) {
	r.lab.t.Helper()
	testbed.Eventually(r.lab.t, func() error {
		if answer := testbed.Ask(r.lab.t, r.dns, "note.example.", dns.TypeTXT).Answer; len(answer) != 1 || answer[0].(*dns.TXT).Txt[0] != text {
			return errors.New("the note is not " + text)
		}
		return nil
	})
}

func TestFleetMergesOnlyTheLeadersFile(t *testing.T) {
	t.Parallel()
	f := newFleetLab(t, 1, 2, fleetZone+"note TXT first\n")
	child := f.trust("child.example.")
	leader, followers := f.start().roles()
	follower := followers[0]
	accepted(t, follower, child, 2)
	testbed.WriteFile(t, leader.dir, "db", fleetZone+"note TXT second\n")
	follower.awaitText("second")
	before := f.converge()

	leader.Stop()
	leader.away = true
	follower.WaitLog("is not merged: the fleet has merged a later state")
	f.roles()
	if err := follower.Reload(follower.corefile()); err != nil {
		t.Fatal(err)
	}
	if after := f.converge(); after != before {
		t.Errorf("the new leader, whose file is behind, turned\n%s\ninto\n%s", before.text, after.text)
	}
	if testbed.Metric(t, follower.metrics, "coredns_livezone_file_broken") != 1 {
		t.Error("no metric shows that the file is behind")
	}
	accepted(t, follower, child, 3)
	testbed.WriteFile(t, follower.dir, "db", fleetZone+"note TXT first\n")
	follower.awaitText("first")
	if tag, err := servedTag(follower.dns, "child.example."); tag != 3 {
		t.Errorf("the edit left DS %d (%v)", tag, err)
	}
	follower.verify()
	if files, _ := filepath.Glob(filepath.Join(follower.stateDir(), "keys", "*")); len(files) > 0 {
		t.Errorf("a replica has the key files %v", files)
	}
}

func TestFleetTakesOrdersAtAnyReplica(t *testing.T) {
	t.Parallel()
	f := newFleetLab(t, 1, 2, fleetZone)
	f.settings = "hold"
	child := f.trust("child.example.")
	leader, followers := f.start().roles()
	follower, op := followers[0], followers[0].operator()
	op.says("(?s)"+follower.name+", which follows.*Leader +"+leader.name, "fleet")

	sendRaw(t, "udp", follower.updates, child.sign(t, setDS(2)...)).want(t, dns.RcodeRefused, "approv")
	held := jsonOf[admin.Changes](op, "changes", "list").Held
	if len(held) != 1 {
		t.Fatalf("held: %+v", held)
	}
	op.says("applied", "changes", "approve", held[0].ID)
	if tag, err := servedTag(follower.dns, "child.example."); tag != 2 {
		t.Errorf("once approved, the DS is %d (%v)", tag, err)
	}
	op.says("admin socket, at "+follower.name, "audit", "child.example.", "--json")

	op.says("", "signer", "roll", "example.", "zsk")
	rolling := f.converge()
	leader.Kill()
	leader.away = true
	f.roles()
	op.says("(?i)zsk rollover", "signer", "status")
	if after := f.converge(); after != rolling {
		t.Errorf("the new leader turned\n%s\ninto\n%s", rolling.text, after.text)
	}

	follower.link.Cut()
	testbed.Eventually(t, func() error {
		if testbed.Metric(t, follower.metrics, "coredns_zonecut_fleet_out_of_touch") != 1 {
			return errors.New("it has not noticed")
		}
		return nil
	})
	op.says("TROUBLE", "fleet")
	op.says("applied", "audit", "child.example.")
	op.fails("no leader", "signer", "roll", "example.", "ksk")
}

func TestFleetNeverStartsAfreshByMistake(t *testing.T) {
	t.Parallel()
	f := newFleetLab(t, 1, 1, fleetZone).start()
	r := f.replicas[0]
	alone := func(corefile string) string {
		before, _, _ := strings.Cut(corefile, "etcd ")
		_, after, _ := strings.Cut(corefile, "checks local")
		return before + "checks local" + after
	}
	for want, corefile := range map[string]string{
		"takes a restart":        strings.Replace(r.corefile(), "lease 2s", "prefix /other", 1),
		"other `etcd` settings":  alone(r.corefile()),
		"by `credentials`":       strings.Replace(r.corefile(), "etcd ", "etcd http://user:secret@", 1),
		"not a host and a port":  strings.Replace(r.corefile(), "etcd ", "etcd 127.0.0.1 ", 1),
		"`tls` needs https":      strings.Replace(strings.Replace(r.corefile(), "etcd ", "etcd http://", 1), "lease 2s", "tls", 1),
		"missing.pem":            strings.Replace(r.corefile(), "lease 2s", "tls missing.pem", 1),
		"password: no such file": strings.Replace(r.corefile(), "lease 2s", "credentials zonecut password", 1),
	} {
		if err := r.Reload(corefile); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	r.Stop()
	if log := testbed.FailToStart(t, r.dir, alone(r.corefile())); !strings.Contains(log, "is the copy of a fleet's store") {
		t.Errorf("without its etcd line:\n%s", log)
	}
	if log := testbed.FailToStart(t, r.dir, strings.Replace(r.corefile(), "lease 2s", "prefix /other", 1)); !strings.Contains(log, "etcd-copy.db") {
		t.Errorf("with an empty prefix:\n%s", log)
	}
	if err := os.RemoveAll(r.stateDir()); err != nil {
		t.Fatal(err)
	}
	testbed.StartCoreDNS(t, r.dir, alone(r.corefile())).Stop()
	if log := testbed.FailToStart(t, r.dir, r.corefile()); !strings.Contains(log, "would be left behind") {
		t.Errorf("beside an embedded store:\n%s", log)
	}
}
