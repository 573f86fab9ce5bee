package test

import (
	"bytes"
	"crypto/md5" //nolint:gosec // tld-zone names its children so
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

// large is a fleet whose stages may take longer than testbed.Patience.
type large struct {
	*fleetLab
	pids map[string]int
}

func (l *large) spawn(r *replica) (kill func()) {
	testbed.WriteFile(l.t, r.dir, "Corefile", r.corefile())
	cmd := exec.Command(testbed.Binaries(l.t).CoreDNS, "-conf", "Corefile")
	cmd.Dir, cmd.Stdout, cmd.Stderr = r.dir, os.Stdout, os.Stdout
	succeed(l.t, cmd.Start())
	l.pids[r.name] = cmd.Process.Pid
	kill = sync.OnceFunc(func() { _ = cmd.Process.Kill(); _ = cmd.Wait(); delete(l.pids, r.name) })
	l.t.Cleanup(kill)
	return kill
}

// stage reports how long it takes until done holds, and each process's CPU time and memory by then.
func (l *large) stage(name string, done func() bool) {
	began := time.Now()
	for !done() {
		if time.Sleep(100 * time.Millisecond); time.Since(began) > 30*time.Minute {
			l.t.Fatal(name, " does not end")
		}
	}
	line := fmt.Sprintf("%s: %.1f s", name, time.Since(began).Seconds())
	for _, process := range []string{"a", "b", "etcd"} {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", l.pids[process]))
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", l.pids[process]))
		if fields := strings.Fields(string(stat)); err == nil {
			user, _ := strconv.Atoi(fields[13])
			system, _ := strconv.Atoi(fields[14])
			memory := regexp.MustCompile(`(VmHWM|RssAnon|VmRSS):\s+\d+ kB`).FindAllString(string(status), -1)
			line += fmt.Sprintf("\n  %s: %d s of CPU so far, %s", process, (user+system)/100, strings.Join(strings.Fields(strings.Join(memory, ", ")), " "))
		}
	}
	fmt.Printf("%s\n  etcd's database: %.0f MB\n", line, testbed.Metric(l.t, l.etcd.Endpoints()[0], "etcd_mvcc_db_total_size_in_bytes")/1e6)
}

func (r *replica) has(name string) func() bool {
	return func() bool {
		reply, err := testbed.TryAsk(r.dns, name, dns.TypeDS)
		return err == nil && len(reply.Answer) > 0
	}
}

func (r *replica) takes(key signingKey, tag int) bool {
	update := updateOf(r.lab.t, dsChange(key.name.String(), tag)...)
	update.Question[0].Name = "tld."
	reply, err := exchangeRaw("tcp", r.updates, key.signFor(r.lab.t, update, -300*time.Second, 300*time.Second))
	return err == nil && reply.Rcode == dns.RcodeSuccess
}

// TestLargeFleet measures a signed zone of ZONECUT_DELEGATIONS on an etcd with default limits.
func TestLargeFleet(t *testing.T) {
	size := os.Getenv("ZONECUT_DELEGATIONS")
	if size == "" {
		t.Skip("set ZONECUT_DELEGATIONS")
	}
	text, err := exec.Command(filepath.Join(testbed.Root(t), "test", "conformance", "tld-zone"), "zone", size).Output()
	succeed(t, err)
	l := &large{fleetLab: newFleetLab(t, 1, 2, string(text))}
	l.pids, l.etcdLines = map[string]int{"etcd": l.etcd.Members[0].PID()}, ""
	l.corefile = func(r *replica) string {
		r.link.Addrs = l.etcd.Endpoints()
		return r.block("tld.", "checks local", r.ddnsrecv("")+"livezone db {\nreload 1s\nsign\n}")
	}
	var keys []signingKey
	for i := range 32 {
		keys = append(keys, l.trust(fmt.Sprintf("%.5x.tld.", md5.Sum(fmt.Append(nil, 2*i))))) //nolint:gosec // as above
	}
	a, b := l.replicas[0], l.replicas[1]
	killA := l.spawn(a)
	l.stage("first load", a.has(keys[0].name.String()))
	l.spawn(b)
	l.stage("a follower joins", b.has(keys[0].name.String()))
	l.deliver("db", string(bytes.Replace(text, []byte("h.nic.tld. 1 "), []byte("h.nic.tld. 2 "), 1))+"added NS ns.host.test.\nadded DS 1 13 2 "+someDigest+"\n")
	l.stage("an edit of the file", b.has("added.tld."))

	var tag, failures atomic.Int64
	change := func(r *replica, key signingKey) time.Duration {
		began := time.Now()
		if !r.takes(key, int(tag.Add(1))) {
			failures.Add(1)
		}
		return time.Since(began)
	}
	for _, r := range l.replicas {
		var times []time.Duration
		for i := range 200 {
			times = append(times, change(r, keys[i%len(keys)]))
		}
		slices.Sort(times)
		began := time.Now()
		var senders sync.WaitGroup
		for _, key := range keys {
			senders.Go(func() {
				for range 25 {
					change(r, key)
				}
			})
		}
		senders.Wait()
		fmt.Printf("at %s: median %s, 99th percentile %s; %.0f changes a second from %d senders\n",
			r.name, times[100], times[197], float64(25*len(keys))/time.Since(began).Seconds(), len(keys))
		if failed := failures.Swap(0); failed > 0 {
			t.Errorf("%d changes failed at %s", failed, r.name)
		}
	}
	last := int(tag.Add(1))
	l.stage("after the changes", func() bool { return a.takes(keys[0], last) })
	killA()
	l.stage("the leader is killed", func() bool { return b.takes(keys[1], last) })
	if served, err := servedTag(b.dns, keys[0].name.String()); served != last {
		t.Errorf("the last leader acknowledged DS %d, and the next serves %d (%v)", last, served, err)
	}
}
