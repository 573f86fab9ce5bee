package test

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	streamChildren = 4
	// streamPause and streamLimit bound each child's UPDATEs.
	streamPause = 60 * time.Millisecond
	streamLimit = 10_000
)

// stream has children replace their DS again and again, at each replica in turn,
// and keeps what the replicas and a secondary serve meanwhile.
type stream struct {
	lab  *fleetLab
	keys []signingKey
	stop func()

	mu sync.Mutex
	// acknowledged has each child's key tags, and byReplica counts them.
	acknowledged map[string][]int
	byReplica    map[*replica]int
	versions     map[uint32]string
	sent         atomic.Int64
}

func dsChange(child string, tag int) []string {
	return []string{"clear " + child + " DS", fmt.Sprintf("add %s 300 DS %d 13 2 %s", child, tag, someDigest)}
}

func servedTag(addr, child string) (int, error) {
	reply, err := testbed.TryAsk(addr, child, dns.TypeDS, testbed.TCP)
	if err != nil || len(reply.Answer) == 0 {
		return 0, err
	}
	return int(reply.Answer[0].(*dns.DS).KeyTag), nil
}

func (s *stream) start(secondary string) {
	s.acknowledged, s.byReplica, s.versions = map[string][]int{}, map[*replica]int{}, map[uint32]string{}
	ctx, cancel := context.WithCancel(context.Background())
	var all sync.WaitGroup
	s.stop = func() { cancel(); all.Wait() }
	s.lab.t.Cleanup(s.stop)
	paced := func(pause time.Duration, work func(turn int)) {
		all.Go(func() {
			for turn, ticks := 1, time.Tick(pause); turn <= streamLimit && ctx.Err() == nil; turn++ {
				work(turn)
				<-ticks
			}
		})
	}
	for i, key := range s.keys {
		paced(streamPause, func(tag int) { s.send(s.lab.replicas[(i+tag)%len(s.lab.replicas)], key, tag) })
	}
	paced(streamPause, func(int) { s.sample(secondary) })
	for _, r := range s.lab.replicas {
		paced(streamPause, func(int) { s.sample(r.dns) })
	}
}

// send gives up before the receiver would, so some UPDATEs arrive after their successors.
func (s *stream) send(r *replica, key signingKey, tag int) {
	t, child := s.lab.t, key.name.String()
	conn, err := dns.DialTimeout("tcp", r.updates, time.Second)
	if err != nil {
		return
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	s.sent.Add(1)
	if _, err = conn.Write(key.sign(t, dsChange(child, tag)...)); err != nil {
		return
	}
	if reply, err := conn.ReadMsg(); err != nil || reply.Rcode != dns.RcodeSuccess {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.acknowledged[child] = append(s.acknowledged[child], tag)
	s.byReplica[r]++
}

func (s *stream) sample(addr string) {
	v, err := transferFrom(addr)
	if err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if known, seen := s.versions[v.serial]; seen && known != v.text {
		s.lab.t.Errorf("serial %d names two contents; %s has\n%s\nand another had\n%s", v.serial, addr, v.text, known)
	}
	s.versions[v.serial] = v.text
}

// goesOn waits until each replica that is present has acknowledged more changes.
func (s *stream) goesOn() {
	s.lab.t.Helper()
	count := func(r *replica) int {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.byReplica[r]
	}
	goals := map[*replica]int{}
	for _, r := range s.lab.present() {
		goals[r] = count(r) + 3
	}
	testbed.Eventually(s.lab.t, func() error {
		for r, goal := range goals {
			if count(r) < goal {
				return fmt.Errorf("replica %s takes no changes", r.name)
			}
		}
		return nil
	})
}

// audit checks that each acknowledged change was made just once, and returns their number.
func (s *stream) audit(r *replica) (total int) {
	t := s.lab.t
	for child, tags := range s.acknowledged {
		made, latest := map[int]int{}, 0
		entries := jsonOf[[]audit.Entry](r.operator(), "audit", child, "--changes", "--limit", "1000")
		entries = slices.DeleteFunc(entries, func(entry audit.Entry) bool { return entry.Actor.Channel != audit.ByUpdate })
		for i, entry := range entries {
			var tag int
			_, ds, _ := strings.Cut(strings.Join(entry.After, "\n"), " DS ")
			if _, err := fmt.Sscan(ds, &tag); err != nil {
				t.Fatalf("%+v: %v", entry, err)
			}
			if made[tag]++; i == 0 {
				latest = tag
			} else if !slices.Equal(entry.After, entries[i-1].Before) {
				t.Errorf("a change to %s left %v, and the next found %v", child, entry.After, entries[i-1].Before)
			}
		}
		for _, tag := range tags {
			if made[tag] != 1 {
				t.Errorf("DS %d of %s was acknowledged, and made %d times", tag, child, made[tag])
			}
		}
		if served, err := servedTag(r.dns, child); err != nil || served != latest {
			t.Errorf("%s has DS %d (%v), and its last change was to %d", child, served, err, latest)
		}
		total += len(tags)
	}
	return total
}

// accepted sends new messages until one is acknowledged, and returns that.
func accepted(t *testing.T, r *replica, key signingKey, tag int) (message []byte) {
	t.Helper()
	testbed.Eventually(t, func() error {
		message = key.sign(t, dsChange(key.name.String(), tag)...)
		if reply := sendRaw(t, "tcp", r.updates, message); reply.Rcode != dns.RcodeSuccess {
			return fmt.Errorf("replica %s: %s: %s", r.name, dns.RcodeToString[reply.Rcode], reply.reason().ExtraText)
		}
		return nil
	})
	if served, err := servedTag(r.dns, key.name.String()); err != nil || served != tag {
		t.Errorf("replica %s acknowledged DS %d, and serves %d (%v)", r.name, tag, served, err)
	}
	return message
}

func (f *fleetLab) startKnot(addr string) *testbed.Server {
	remotes, names := "remote:\n", ""
	for _, r := range f.replicas {
		remotes, names = remotes+fmt.Sprintf("  - id: %s\n    address: %s@%d\n", r.name, r.ip, r.port), names+", "+r.name
	}
	return testbed.StartKnot(f.t, f.t.TempDir(), addr, remotes+
		"acl:\n  - id: all\n    address: 127.0.0.0/8\n    action: [notify, transfer]\n"+
		"zone:\n  - domain: example.\n    acl: all\n    zonefile-sync: -1\n    master: ["+names[2:]+"]\n")
}

// TestFleetUnderFaults is also `make demo-fleet`.
func TestFleetUnderFaults(t *testing.T) {
	t.Parallel()
	began := time.Now()
	say := func(format string, args ...any) {
		if os.Getenv("ZONECUT_DEMO") != "" {
			fmt.Printf("[%3.0f s] %s\n", time.Since(began).Seconds(), fmt.Sprintf(format, args...))
		}
	}
	zone := fleetZone
	for i := range streamChildren {
		zone += fmt.Sprintf("c%d NS ns.elsewhere.test.\n", i)
	}
	f, secondary := newFleetLab(t, 3, 3, zone), testbed.Addr(testbed.Port(t))
	f.livezone = "notify " + secondary + " source SELF"
	s, child := &stream{lab: f}, f.trust("child.example.")
	for i := range streamChildren {
		s.keys = append(s.keys, f.trust(fmt.Sprintf("c%d.example.", i)))
	}
	knot := f.start().startKnot(secondary)
	f.converge(secondary)
	leader, followers := f.roles()
	say("Three replicas of a signed parent share an etcd of three members; %s leads. Knot is a secondary of all three.", leader.name)
	s.start(secondary)
	s.goesOn()
	say("%d children replace their DS again and again, at each replica in turn.", streamChildren)

	first := accepted(t, followers[0], child, 2)
	accepted(t, leader, child, 3)
	replay := func(current int) {
		t.Helper()
		for _, r := range f.present() {
			testbed.Eventually(t, func() error { // a reply other than the first one's is no acceptance
				if reply := sendRaw(t, "tcp", r.updates, first); reply.Rcode != dns.RcodeSuccess {
					return fmt.Errorf("a replay got %s", dns.RcodeToString[reply.Rcode])
				}
				return nil
			})
			if testbed.Metric(t, r.metrics, "coredns_ddnsrecv_updates_total", `result="replayed"`) == 0 {
				t.Errorf("replica %s did not know the replay", r.name)
			}
		}
		leader, _ := f.roles()
		if served, err := servedTag(leader.dns, "child.example."); err != nil || served != current {
			t.Errorf("after a replay the DS is %d (%v), want %d", served, err, current)
		}
	}
	replay(3)
	say("An UPDATE that %s took is played to every replica again, and changes nothing.", followers[0].name)

	depose := func(how string, harm, heal func(*replica)) {
		t.Helper()
		old, _ := f.roles()
		old.away = true
		struck := time.Now()
		harm(old)
		next, _ := f.roles()
		say("The leader, %s, is %s. %s takes over after %.1f s.", old.name, how, next.name, time.Since(struck).Seconds())
		s.goesOn()
		heal(old)
		old.away = false
		s.goesOn()
	}
	signal := func(signal syscall.Signal) func(*replica) {
		return func(r *replica) {
			if err := syscall.Kill(r.PID(), signal); err != nil {
				t.Fatal(err)
			}
		}
	}
	depose("killed, and loses its disk", func(r *replica) { r.Kill() }, func(r *replica) {
		if err := os.RemoveAll(r.stateDir()); err != nil {
			t.Fatal(err)
		}
		r.Restart()
	})
	depose("frozen, and wakes up still thinking that it leads", signal(syscall.SIGSTOP), signal(syscall.SIGCONT))
	depose("cut off from etcd's replies, so that it cannot tell what it has written",
		func(r *replica) { r.link.DropReplies() }, func(r *replica) { r.link.Restore() })

	member := f.etcd.Leader()
	member.Kill()
	s.goesOn()
	member.Restart()
	member.WaitServing()
	say("etcd's own leader is killed, and comes back. The changes go on.")
	member = f.etcd.Leader()
	member.Isolate()
	s.goesOn()
	member.Rejoin()
	say("etcd's next leader is cut off from its peers. The changes go on.")

	for _, member := range f.etcd.Members {
		member.Kill()
	}
	f.replicas[0].Kill()
	f.replicas[0].Restart()
	var failed []byte
	for _, r := range f.replicas {
		failed = child.sign(t, dsChange("child.example.", 9)...)
		sendRaw(t, "tcp", r.updates, failed).want(t, dns.RcodeServerFailure, "again later")
		if served, err := servedTag(r.dns, "child.example."); err != nil || served != 3 {
			t.Errorf("without etcd, replica %s serves DS %d (%v)", r.name, served, err)
		}
	}
	say("All of etcd is killed. Every replica answers queries, also after a restart, and UPDATEs get SERVFAIL.")
	for _, member := range f.etcd.Members {
		member.Restart()
	}
	s.goesOn()
	s.stop()
	accepted(t, f.replicas[2], child, 4)
	if sendRaw(t, "tcp", f.replicas[0].updates, failed).Rcode == dns.RcodeSuccess {
		t.Error("an UPDATE that had failed was taken after its successor")
	}
	replay(4)
	say("etcd is back, and the changes go on. Neither the old UPDATE nor the failed one can be played in.")

	final := f.converge(secondary)
	f.replicas[0].verify()
	total := s.audit(f.replicas[1])
	sources := map[string]bool{}
	for _, match := range regexp.MustCompile(`IXFR, incoming, remote ([0-9.]+)@\d+[^\n]*finished`).FindAllStringSubmatch(knot.Log(), -1) {
		sources[match[1]] = true
	}
	if whole := regexp.MustCompile(`AXFR, incoming[^\n]*finished|fallback to AXFR`).FindAllString(knot.Log(), -1); len(sources) < 2 || len(whole) != 1 {
		t.Errorf("Knot took IXFR from %v, and whole zones in %q", sources, whole)
	}
	say("%d of %d UPDATEs were acknowledged, and each of those was made once.", total, s.sent.Load())
	say("%d serials were seen, none with two contents. Knot took IXFR from %d replicas.", len(s.versions), len(sources))
	say("All four servers have serial %d with the same signatures, which ldns and BIND verify.", final.serial)
}
