package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// The servers, as the tables and -only name them.
const (
	ceiling      = "ceiling"
	zonecut      = "zonecut"
	zonecutDELEG = "zonecut with DELEG"
	stockFile    = "file"
	delegOnFile  = "deleg and file"
	knot         = "Knot"
	bind         = "BIND"
	nsd          = "NSD"
)

func (r *run) chosen(names ...string) []string {
	return slices.DeleteFunc(names, func(name string) bool { return len(r.only) > 0 && !slices.Contains(r.only, name) })
}

// setup is what a server is to do. None of them contacts any address.
type setup struct {
	zone string
	// keys, if it is set, has the children's keys, and the zone is signed and takes UPDATEs.
	keys string
}

func (r *run) prepare(name string, job setup) (s *server, err error) {
	s = &server{name: name, signs: job.keys != ""}
	var port int
	if s.dir, err = os.MkdirTemp(r.dir, ""); err == nil {
		port, err = freePort()
	}
	if err != nil {
		return nil, err
	}
	s.addr = fmt.Sprint("127.0.0.1:", port)
	s.updates = s.addr
	var config string
	switch name {
	case knot:
		s.command, config = []string{program("knotd"), "-c", "config"}, knotConfig(s, job)
	case bind:
		s.command = []string{program("named"), "-f", "-c", filepath.Join(s.dir, "config")}
		config, err = r.bindConfig(s, job)
	case nsd:
		s.command, config = []string{program("nsd"), "-d", "-c", "config"}, nsdConfig(s, job)
	default:
		s.command = []string{filepath.Join(r.bin, map[bool]string{true: "ceiling", false: "coredns"}[name == ceiling]), "-conf", "config"}
		config, err = r.corefile(s, job)
	}
	return s, errors.Join(err, os.WriteFile(filepath.Join(s.dir, "config"), []byte(config), 0o644))
}

func program(name string) string {
	if path, err := exec.LookPath(name); err == nil {
		return path
	}
	return "/usr/sbin/" + name
}

func (r *run) corefile(s *server, job setup) (string, error) {
	body := map[string]string{
		ceiling:      "ceiling",
		zonecut:      "deleg\nlivezone " + job.zone,
		zonecutDELEG: "deleg\nlivezone " + job.zone + " {\ndeleg_from_ns\n}",
		stockFile:    "file " + job.zone + " {\nreload 0\n}",
		delegOnFile:  "deleg\nfile " + job.zone + " {\nreload 0\n}",
	}[s.name]
	if s.signs {
		port, err := freePort()
		if err != nil {
			return "", err
		}
		s.updates = fmt.Sprint("127.0.0.1:", port)
		body += fmt.Sprintf(` {
sign
}
zonecut {
checks local
reach 127.0.0.0/8 ::1/128
}
ddnsrecv {
listen %s
keys %s
source_rate 1000000 1s
total_rate 1000000 1s
child_rate 1000 1s
}`, s.updates, job.keys)
	}
	if r.profile != "" {
		body += "\npprof " + r.profile
	}
	return fmt.Sprintf("%s:%s {\nbind 127.0.0.1\n%s\n}\n", origin, portOf(s.addr), body), nil
}

func knotConfig(s *server, job setup) string {
	workers, signing := 1, ""
	if s.signs {
		workers, signing = 2, "    dnssec-signing: on\n    dnssec-policy: both\n    acl: local\n"
	}
	return fmt.Sprintf(`server:
  listen: 127.0.0.1@%[1]s
  rundir: .
  udp-workers: %[2]d
  tcp-workers: 1
  background-workers: %[2]d
control:
  listen: /proc/self/cwd/socket # short, however deep the folder lies
log:
  - target: stderr
    any: info
database:
  storage: %[3]q
acl:
  - id: local
    address: 127.0.0.1
    action: update
policy:
  - id: both
    algorithm: ecdsap256sha256
    signing-threads: 2
zone:
  - domain: %[4]s
    file: %[5]q
    zonefile-sync: -1
    journal-max-usage: 4G # the first signing is one change
%[6]s`, portOf(s.addr), workers, s.dir, origin, job.zone, signing)
}

// bindConfig signs the zone first if it is to be, since named would answer long before it has.
func (r *run) bindConfig(s *server, job setup) (string, error) {
	file, signing := job.zone, ""
	if s.signs {
		file, signing = "signed", "auto-dnssec maintain; allow-update { 127.0.0.1; };"
		for _, command := range [][]string{
			{"dnssec-keygen", "-a", "ECDSAP256SHA256", "-f", "KSK", origin},
			{"dnssec-keygen", "-a", "ECDSAP256SHA256", origin},
			{"dnssec-signzone", "-S", "-P", "-x", "-o", origin, "-f", file, job.zone},
		} {
			tool := exec.CommandContext(r.ctx, program(command[0]), command[1:]...)
			tool.Dir = s.dir
			if out, err := tool.CombinedOutput(); err != nil {
				return "", fmt.Errorf("%s: %w\n%s", strings.Join(command, " "), err, out)
			}
		}
	}
	return fmt.Sprintf(`options {
	directory %q;
	listen-on port %s { 127.0.0.1; };
	listen-on-v6 { none; };
	pid-file none;
	session-keyfile none;
	recursion no;
	dnssec-validation no;
	notify no;
	check-integrity no;
};
controls { };
logging { channel own { file "log"; }; category default { own; }; };
zone %q { type primary; file %q; %s };
`, s.dir, portOf(s.addr), origin, file, signing), nil
}

func nsdConfig(s *server, job setup) string {
	return fmt.Sprintf(`remote-control:
  control-enable: no
server:
  ip-address: 127.0.0.1@%[1]s
  server-count: 1
  username: ""
  chroot: ""
  pidfile: ""
  database: ""
  zonesdir: %[2]q
  xfrdir: %[2]q
  xfrdfile: ""
  zonelistfile: "zone.list"
  rrl-ratelimit: 0
zone:
  name: %[3]s
  zonefile: %[4]q
`, portOf(s.addr), s.dir, origin, job.zone)
}
