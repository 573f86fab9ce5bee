package testbed

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Etcd is a cluster of etcd on loopback.
type Etcd struct {
	Members []*EtcdMember
}

// EtcdMember is one process of etcd. Kill, Stop and Restart keep its data.
// Restart waits until it listens, not until the cluster has a quorum.
type EtcdMember struct {
	*Server
	// Addr is where clients reach it, and DataDir where it keeps its data.
	Addr, DataDir string

	id    string
	peers *Proxy // through which the other members reach it
	all   *Etcd
}

// StartEtcd runs a cluster of one or more members, with etcd's default limits,
// and waits until it serves. Each member also gets the flags; with --cert-file
// among them it serves clients over TLS.
func StartEtcd(t testing.TB, members int, flags ...string) *Etcd {
	t.Helper()
	program, e := Need(t, "etcd"), &Etcd{}
	scheme := "http://"
	if strings.Contains(strings.Join(flags, " "), "--cert-file") {
		scheme = "https://"
	}
	// One member has nobody to wait for. Several must not take load for a failure.
	heartbeat, election := "10", "100"
	if members > 1 {
		heartbeat, election = "50", "600"
	}
	var cluster, listeners []string
	for i := range members {
		listeners = append(listeners, Addr(Port(t)))
		m := &EtcdMember{Addr: Addr(Port(t)), DataDir: filepath.Join(t.TempDir(), "etcd"), peers: StartProxy(t, listeners[i]), all: e}
		e.Members, cluster = append(e.Members, m), append(cluster, fmt.Sprintf("m%d=http://%s", i, m.peers.Addrs[0]))
	}
	for i, m := range e.Members {
		m.Server = newServer(t, filepath.Dir(m.DataDir), "", `(starting|restarting) (local )?member`, append([]string{
			program, "--name", fmt.Sprintf("m%d", i), "--data-dir", m.DataDir, "--logger", "zap",
			"--listen-client-urls", scheme + m.Addr, "--advertise-client-urls", scheme + m.Addr,
			"--listen-peer-urls", "http://" + listeners[i], "--initial-advertise-peer-urls", "http://" + m.peers.Addrs[0],
			"--initial-cluster", strings.Join(cluster, ","), "--heartbeat-interval", heartbeat, "--election-timeout", election,
			"--pre-vote", "--enable-grpc-gateway=false",
		}, flags...)...)
		t.Cleanup(m.Kill)
		m.start()
	}
	for _, m := range e.Members {
		m.WaitServing()
		_, rest, _ := strings.Cut(m.WaitLog(`"local-member-id":"`), `"local-member-id":"`)
		m.id, _, _ = strings.Cut(rest, `"`)
	}
	return e
}

// Endpoints returns each member's ADDRESS:PORT.
func (e *Etcd) Endpoints() (addrs []string) {
	for _, m := range e.Members {
		addrs = append(addrs, m.Addr)
	}
	return addrs
}

// Leader waits until a running member says that it leads, and returns the one with the latest term.
func (e *Etcd) Leader() (leader *EtcdMember) {
	t := e.Members[0].t
	t.Helper()
	Eventually(t, func() error {
		latest := 0
		for _, m := range e.Members {
			log, role, term := m.Log(), "", 0
			if i := strings.LastIndex(log, m.id+" became "); i >= 0 && m.current().running() {
				if _, err := fmt.Sscanf(log[i:], m.id+" became %s at term %d", &role, &term); err == nil && role == "leader" && term > latest {
					leader, latest = m, term
				}
			}
		}
		if leader == nil {
			return fmt.Errorf("none of %d members of etcd leads", len(e.Members))
		}
		return nil
	})
	return leader
}

// WaitServing waits until the member has joined a quorum since it was last started.
func (m *EtcdMember) WaitServing() {
	m.t.Helper()
	m.WaitLog(`serving client traffic`)
}

// Stop is Kill, since a member that stops in good order may wait seconds for its peers.
func (m *EtcdMember) Stop() { m.Kill() }

// Restart starts the member again, after a Kill if it still runs.
func (m *EtcdMember) Restart() {
	m.t.Helper()
	m.Kill()
	m.start()
}

// Freeze halts the process, whose connections stay open, until Thaw or Kill.
func (m *EtcdMember) Freeze() { must(m.t, syscall.Kill(m.PID(), syscall.SIGSTOP)) }

// Thaw undoes Freeze.
func (m *EtcdMember) Thaw() { must(m.t, syscall.Kill(m.PID(), syscall.SIGCONT)) }

// Isolate cuts the member off from its peers until Rejoin. Clients still reach it.
func (m *EtcdMember) Isolate() {
	m.peers.Cut()
	for _, other := range m.all.Members {
		// A member names itself in the headers of its requests.
		other.peers.bar("X-Server-From: "+m.id, true)
	}
}

// Rejoin undoes Isolate.
func (m *EtcdMember) Rejoin() {
	for _, other := range m.all.Members {
		other.peers.bar("X-Server-From: "+m.id, false)
	}
	m.peers.Restore()
}
