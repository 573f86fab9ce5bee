package test

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestFleetReloadsAndStops(t *testing.T) {
	t.Parallel()
	f := newFleetLab(t, 1, 2, fleetZone)
	f.etcdLines = "lease 10m" // so only a leader that resigns is replaced
	child := f.trust("child.example.")
	leader, follower := f.start().pair()
	f.deliver("db.other", "$TTL 300\n@ SOA ns h 1 3600 600 864000 300\n@ NS ns.example.\n")
	other := func(r *replica, file string) string {
		return r.corefile() + r.block("other.", "", signedLivezone(file, ""))
	}
	serves := func(r *replica, rcode int) { t.Helper(); r.awaitRcode("other.", rcode) }

	for i, r := range f.replicas {
		for want, corefile := range map[string]string{
			"db.missing":               other(r, "db.missing"),
			"has been signed so far":   strings.Replace(r.corefile(), "sign\n", "", 1),
			"neither inside the other": r.corefile() + strings.Replace(r.block("other.", "state other", "livezone db.other"), "lease 10m", "prefix /zonecut/log", 1),
		} {
			if err := r.Reload(corefile); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("replica %s: got %v, want an error with %q", r.name, err, want)
			}
		}
		accepted(t, follower, child, 2+i)
	}

	succeed(t, follower.Reload(other(follower, "db.other")))
	serves(follower, dns.RcodeServerFailure)
	succeed(t, leader.Reload(other(leader, "db.other")))
	serves(follower, dns.RcodeSuccess)
	keys := summary(testbed.Ask(t, follower.dns, "other.", dns.TypeDNSKEY).Answer, 257)
	succeed(t, leader.Reload(leader.corefile()))
	serves(leader, dns.RcodeRefused)
	accepted(t, follower, child, 4)
	if now, _ := f.pair(); now != leader || strings.Contains(leader.Log(), "no longer leads") {
		t.Error("a reload has cost the leader its term")
	}

	// This one is on its way while its own replica comes to lead.
	leader.Stop()
	accepted(t, follower, child, 5)
	if now := summary(testbed.Ask(t, follower.dns, "other.", dns.TypeDNSKEY).Answer, 257); now != keys || keys == "" {
		t.Errorf("the added zone had the KSK %q, and has %q", keys, now)
	}
	leader.Restart()
	accepted(t, leader, child, 6)
	// Neither role waits long for an etcd that has just gone silent.
	for _, r := range f.replicas {
		r.link.Cut()
		r.Stop()
	}
}

func (r *replica) awaitRcode(origin string, want int) {
	r.lab.t.Helper()
	testbed.Eventually(r.lab.t, func() error {
		if reply := testbed.Ask(r.lab.t, r.dns, origin, dns.TypeSOA); reply.Rcode != want {
			return errors.New(r.name + " answers " + reply.String())
		}
		return nil
	})
}

func TestFleetWithTLSAndAUserOfItsOwn(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeLoopbackCertificate(t, dir, "etcd")
	writeLoopbackCertificate(t, dir, "other")
	certificate, key := filepath.Join(dir, "etcd.crt"), filepath.Join(dir, "etcd.key")
	f := newFleetLab(t, 1, 2, fleetZone, "--cert-file", certificate, "--key-file", key, "--client-cert-auth", "--trusted-ca-file", certificate, "--bcrypt-cost", "4")
	for _, command := range []string{
		"user add root:root", "user grant-role root root",
		"role add zonecut", "role grant-permission zonecut --prefix readwrite /zonecut/", "user add zonecut:sesame", "user grant-role zonecut zonecut",
		"auth enable",
	} {
		mustRun(t, "etcdctl", append(strings.Fields(command),
			"--endpoints", "https://"+f.etcd.Endpoints()[0], "--cacert", certificate, "--cert", certificate, "--key", key, "--command-timeout", "50s")...)
	}
	f.etcdLines += "\ntls " + certificate + " " + key + " " + certificate + "\ncredentials zonecut " + testbed.WriteFile(t, dir, "password", "sesame\n")
	testbed.WriteFile(t, dir, "wrong", "barley\n")
	first := f.replicas[0]
	for want, corefile := range map[string]string{
		"authentication failed": strings.Replace(first.corefile(), "/password", "/wrong", 1),
		"permission denied":     strings.Replace(first.corefile(), "lease 2s", "prefix /elsewhere", 1),
	} {
		if log := testbed.FailToStart(t, first.dir, corefile); !strings.Contains(log, want) {
			t.Errorf("want %q in\n%s", want, log)
		}
	}

	child := f.trust("child.example.")
	leader, follower := f.start().pair()
	accepted(t, follower, child, 2)
	renamed := strings.Replace(follower.corefile(), certificate+" "+key, dir+"/other.crt "+dir+"/other.key", 1)
	if err := follower.Reload(renamed); err == nil || !strings.Contains(err.Error(), "takes a restart") {
		t.Errorf("a reload with another certificate gave %v", err)
	}
	f.etcd.Members[0].Restart() // which forgets its tokens
	accepted(t, follower, child, 3)
	leader.Kill()
	accepted(t, follower, child, 4)
}
