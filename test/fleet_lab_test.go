package test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// fleetZone has no DELEG, which the peers cannot read, and has a secondary retry soon.
var fleetZone = strings.NewReplacer("3600 600", "2 1", "both       DELEG", "; DELEG").Replace(parentsZone)

// fleetLab is a signed parent, example., whose replicas share an etcd.
type fleetLab struct {
	t        *testing.T
	etcd     *testbed.Etcd
	replicas []*replica
	keysDir  string
	// settings and livezone are more lines for those directives.
	settings, livezone string
}

// replica has an address, a folder and a way to etcd of its own.
type replica struct {
	*testbed.CoreDNS
	lab                   *fleetLab
	name, ip, dir         string
	port                  int
	dns, updates, metrics string
	link                  *testbed.Proxy
	// away is set while it is killed, frozen or cut off.
	away bool
}

func newFleetLab(t *testing.T, members, replicas int, zone string) *fleetLab {
	t.Helper()
	f := &fleetLab{t: t, etcd: testbed.StartEtcd(t, members), keysDir: t.TempDir()}
	port, updates, metrics := testbed.Port(t), testbed.Port(t), testbed.Port(t)
	for i := range replicas {
		r := &replica{
			lab: f, name: string(rune('a' + i)), ip: fmt.Sprint("127.0.0.", 11+i), dir: t.TempDir(), port: port,
			link: testbed.StartProxy(t, f.etcd.Endpoints()...),
		}
		r.dns, r.updates, r.metrics = fmt.Sprint(r.ip, ":", port), fmt.Sprint(r.ip, ":", updates), fmt.Sprint(r.ip, ":", metrics)
		testbed.WriteFile(t, r.dir, "db", zone)
		f.replicas = append(f.replicas, r)
	}
	return f
}

func (f *fleetLab) trust(child string) signingKey {
	return newSigningKey(f.t, f.keysDir, child, dnskey.Ed25519)
}

func (r *replica) corefile() string {
	return fmt.Sprintf(`example.:%d {
	bind %s
	prometheus %s
	zonecut {
		etcd %s {
			replica %s
			lease 2s
		}
		checks local
		reach 127.0.0.0/8 ::1/128
		%s
	}
	deleg
	dsync {
		target updater.example. 127.0.0.11
	}
	ddnsrecv {
		listen %s
		keys %s
		child_rate 1000 1s
		source_rate 1000 1s
	}
	livezone db {
		reload 50ms
		sign
		%s
	}
	transfer {
		to *
	}
}`, r.port, r.ip, r.metrics, strings.Join(r.link.Addrs, " "), r.name, r.lab.settings, r.updates, r.lab.keysDir,
		strings.ReplaceAll(r.lab.livezone, "SELF", r.ip))
}

func (f *fleetLab) start() *fleetLab {
	f.t.Helper()
	for _, r := range f.replicas {
		r.CoreDNS = testbed.StartCoreDNS(f.t, r.dir, r.corefile())
	}
	f.converge()
	return f
}

func (r *replica) stateDir() string { return filepath.Join(r.dir, "zonecut-state") }

func (r *replica) operator() operator { return operatorOf(r.lab.t, r.dir) }

func (f *fleetLab) present() []*replica {
	return slices.DeleteFunc(slices.Clone(f.replicas), func(r *replica) bool { return r.away })
}

// roles waits until one of the replicas that are present leads.
func (f *fleetLab) roles() (leader *replica, followers []*replica) {
	f.t.Helper()
	testbed.Eventually(f.t, func() error {
		leader, followers = nil, nil
		for _, r := range f.present() {
			if testbed.Metric(f.t, r.metrics, "coredns_zonecut_fleet_leader") == 1 && leader == nil {
				leader = r
			} else {
				followers = append(followers, r)
			}
		}
		if leader == nil {
			return errors.New("no replica leads")
		}
		return nil
	})
	return leader, followers
}

// version is a zone as one transfer shows it.
type version struct {
	serial uint32
	// text has the SOA first, and the other records sorted.
	text string
}

func transferFrom(addr string) (version, error) {
	envelopes, err := new(dns.Transfer).In(new(dns.Msg).SetAxfr("example."), addr)
	if err != nil {
		return version{}, err
	}
	var v version
	var lines []string
	for envelope := range envelopes {
		err = errors.Join(err, envelope.Error)
		for _, record := range envelope.RR {
			if soa, ok := record.(*dns.SOA); ok {
				v = version{soa.Serial, soa.String() + "\n"}
			} else {
				lines = append(lines, record.String()+"\n")
			}
		}
	}
	slices.Sort(lines)
	v.text += strings.Join(lines, "")
	return v, err
}

// converge waits until the replicas that are present, and other servers, have one version.
func (f *fleetLab) converge(others ...string) (common version) {
	f.t.Helper()
	for _, r := range f.present() {
		others = append(others, r.dns)
	}
	testbed.Eventually(f.t, func() error {
		for i, addr := range others {
			v, err := transferFrom(addr)
			if err != nil {
				return fmt.Errorf("%s: %w", addr, err)
			}
			if i > 0 && v != common {
				return fmt.Errorf("%s has serial %d, and %s another version, with serial %d", others[0], common.serial, addr, v.serial)
			}
			common = v
		}
		return nil
	})
	return common
}

// verify has ldns and BIND check a replica's zone.
func (r *replica) verify() {
	r.lab.t.Helper()
	(&signedServer{t: r.lab.t, dir: r.dir, addr: r.dns, origin: "example."}).verify()
}
