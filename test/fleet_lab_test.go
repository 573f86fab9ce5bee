package test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/admin"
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
	// etcdLines follows the replica's name in the etcd option.
	etcdLines string
	// corefile, unless it is nil, gives a replica's in place of the usual one.
	corefile func(*replica) string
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

func newFleetLab(t *testing.T, members, replicas int, zone string, etcdFlags ...string) *fleetLab {
	t.Helper()
	f := &fleetLab{t: t, etcd: testbed.StartEtcd(t, members, etcdFlags...), keysDir: t.TempDir(), etcdLines: "lease 2s"}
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

func (r *replica) etcdOption() string {
	return fmt.Sprintf("etcd %s {\nreplica %s\n%s\n}\n", strings.Join(r.link.Addrs, " "), r.name, r.lab.etcdLines)
}

// block returns a server block at the replica's address.
func (r *replica) block(origin, settings, directives string) string {
	return fmt.Sprintf("%s:%d {\nbind %s\nprometheus %s\nzonecut {\n%s%s\nreach 127.0.0.0/8 ::1/128\n}\n%s\n}\n",
		origin, r.port, r.ip, r.metrics, r.etcdOption(), settings, directives)
}

func (r *replica) ddnsrecv(options string) string {
	return fmt.Sprintf("ddnsrecv {\nlisten %s\nkeys %s\nchild_rate 1000 1s\nsource_rate 1000 1s\n%s\n}\n", r.updates, r.lab.keysDir, options)
}

const (
	fleetDSYNC    = "deleg\ndsync {\ntarget updater.example. 127.0.0.11\n}\n"
	fleetTransfer = "transfer {\nto *\n}\n"
)

func signedLivezone(file, options string) string {
	return "livezone " + file + " {\nreload 50ms\nsign\n" + options + "\n}\n" + fleetTransfer
}

func (r *replica) corefile() string {
	if r.lab.corefile != nil {
		return r.lab.corefile(r)
	}
	return r.block("example.", "checks local\n"+r.lab.settings,
		fleetDSYNC+r.ddnsrecv("")+signedLivezone("db", strings.ReplaceAll(r.lab.livezone, "SELF", r.ip)))
}

// launch starts the replicas, and waits for no zone.
func (f *fleetLab) launch() *fleetLab {
	f.t.Helper()
	for _, r := range f.replicas {
		r.CoreDNS = testbed.StartCoreDNS(f.t, r.dir, r.corefile())
	}
	return f
}

func (f *fleetLab) start() *fleetLab {
	f.t.Helper()
	f.launch().converge()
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

// pair is roles for a fleet of two.
func (f *fleetLab) pair() (leader, follower *replica) {
	f.t.Helper()
	leader, followers := f.roles()
	return leader, followers[0]
}

// swap cuts the leader of two off until the other leads. It then follows, with all that it has in memory.
func (f *fleetLab) swap() (leader, follower *replica) {
	f.t.Helper()
	follower, _ = f.pair()
	return f.replace(follower), follower
}

func (f *fleetLab) replace(old *replica) (leader *replica) {
	f.t.Helper()
	old.link.Cut()
	old.away = true
	leader, _ = f.roles()
	old.link.Restore()
	old.away = false
	testbed.Eventually(f.t, func() error {
		if standing := jsonOf[admin.Fleet](old.operator(), "fleet"); standing.Leads || standing.Trouble != "" || len(standing.Replicas) < len(f.replicas) {
			return fmt.Errorf("%s is not back as a follower: %+v", old.name, standing)
		}
		return nil
	})
	return leader
}

func (r *replica) metric(name string, labels ...string) float64 {
	r.lab.t.Helper()
	return testbed.Metric(r.lab.t, r.metrics, "coredns_"+name, labels...)
}

// asParent lends the replica the helpers of a server on its own.
func (r *replica) asParent() *parentServer {
	return &parentServer{CoreDNS: r.CoreDNS, t: r.lab.t, dir: r.dir, dns: r.dns, updates: r.updates, metrics: r.metrics}
}

// send signs and sends an UPDATE until it gets the reply, as a child does after a SERVFAIL.
func (r *replica) send(key signingKey, rcode int, text string, lines ...string) {
	t := r.lab.t
	t.Helper()
	testbed.Eventually(t, func() error {
		reply := sendRaw(t, "tcp", r.updates, key.sign(t, lines...))
		if reason := reply.reason().ExtraText; reply.Rcode != rcode || !strings.Contains(reason, text) {
			return fmt.Errorf("replica %s: %s: %s", r.name, dns.RcodeToString[reply.Rcode], reason)
		}
		return nil
	})
}

// acknowledges sends a message until it gets NOERROR.
func (r *replica) acknowledges(addr string, message *dns.Msg) {
	t := r.lab.t
	t.Helper()
	testbed.Eventually(t, func() error {
		if reply := sendMsg(t, "tcp", addr, message); reply.Rcode != dns.RcodeSuccess {
			return fmt.Errorf("replica %s: %s", r.name, reply)
		}
		return nil
	})
}

// deliver writes a file at every replica.
func (f *fleetLab) deliver(name, text string) {
	for _, r := range f.replicas {
		testbed.WriteFile(f.t, r.dir, name, text)
	}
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
