package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// lab is a folder, and the servers that run in it until ctx ends.
type lab struct {
	ctx            context.Context
	bin, dir       string
	port, receiver int
	servers        []*exec.Cmd
}

func newLab(ctx context.Context, bin string) (l *lab, err error) {
	l = &lab{ctx: ctx}
	if l.bin, err = filepath.Abs(bin); err != nil {
		return nil, err
	}
	for range 100 { // below the ports that the kernel hands out
		if l.port = 10000 + rand.N(10000); free(l.port) && free(l.port+1) {
			l.receiver = l.port + 1
			l.dir, err = os.MkdirTemp("", "zonecut-demo")
			return l, err
		}
	}
	return nil, errors.New("no port is free on the loopback addresses; outside Linux, add them to the loopback interface first")
}

func free(port int) bool {
	for _, ip := range []string{rootIP, parentIP, firstIP, secondIP} {
		addr := net.JoinHostPort(ip, strconv.Itoa(port))
		streams, err := net.Listen("tcp", addr)
		if err != nil {
			return false
		}
		streams.Close()
		datagrams, err := net.ListenPacket("udp", addr)
		if err != nil {
			return false
		}
		datagrams.Close()
	}
	return true
}

func (l *lab) close() {
	for _, server := range l.servers {
		_ = server.Process.Kill() // it may have ended
		_ = server.Wait()
	}
	os.RemoveAll(l.dir)
}

func (l *lab) logs() (all string) {
	for _, name := range []string{"parent", "child"} {
		text, _ := os.ReadFile(filepath.Join(l.dir, name+".log")) // it may not have started
		all += fmt.Sprintf("--- the %s's log\n%s", name, text)
	}
	return all
}

func (l *lab) write(files map[string]string) (err error) {
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(l.dir, name), []byte(text+"\n"), 0o600))
	}
	return err
}

// zoneFile has TTLs of two seconds, so that a rollover's waits are short.
func zoneFile(serial int, records string) string {
	return fmt.Sprintf("$TTL 2\n@ SOA ns.invalid. hostmaster.invalid. %d 3600 600 864000 2\n%s", serial, records)
}

// signing makes a zone's keys, and returns its `sign` option and its DS record.
func (l *lab) signing(zone string) (option, ds string, err error) {
	owner, files := dnsname.MustParse(zone), ""
	for _, flags := range []uint16{dnskey.FlagsZSK, dnskey.FlagsKSK} {
		key, err := dnskey.Generate(dnskey.ECDSAP256, flags)
		if err != nil {
			return "", "", err
		}
		path, err := dnskey.WritePair(l.dir, owner, dns.TypeDNSKEY, key)
		if err != nil {
			return "", "", err
		}
		digest, _ := key.Public().DS(owner, dns.SHA256) // fails only for other digests
		files, ds = files+" "+filepath.Base(path), fmt.Sprintf("%s DS %d %d 2 %X", zone, key.Public().Tag(), dnskey.ECDSAP256, string(digest[4:]))
	}
	return "sign {\nkey" + files + "\npropagation 1s\ndnskey_ttl 2s\n}", ds, nil
}

func (l *lab) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(l.ctx, filepath.Join(l.bin, program), args...)
	cmd.Dir = l.dir
	return cmd
}

// serve starts a server, and waits until it has a zone.
func (l *lab) serve(name, ip, zone string) error {
	log, err := os.Create(filepath.Join(l.dir, name+".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	server := l.command("coredns", "-conf", name+".conf")
	server.Stdout, server.Stderr = log, log
	if err := server.Start(); err != nil {
		return err
	}
	l.servers = append(l.servers, server)
	return l.until("the "+name+" to start", func() bool { return len(l.ask(ip, zone, dns.TypeSOA, false).Answer) > 0 })
}

func (l *lab) until(what string, done func() bool) error {
	for !done() {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-l.ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, l.ctx.Err())
		}
	}
	return nil
}

// await runs the zonecut command until it prints something that matches, and returns the groups.
func (l *lab) await(pattern string, args ...string) (found []string, err error) {
	wanted := regexp.MustCompile(pattern)
	err = l.until("zonecut "+strings.Join(args, " ")+" to say "+pattern, func() bool {
		out, _ := l.command("zonecut", args...).Output() // a failure prints no match
		found = wanted.FindStringSubmatch(string(out))
		return found != nil
	})
	return found, err
}

// validates resolves a name in the child from the lab's root.
func (l *lab) validates() error {
	out, err := l.command("zonecut", "resolve", "www."+child, "A", "--root-hints", "hints", "--trust-anchor", "anchor",
		"--nameserver-port", strconv.Itoa(l.port), "--reach", "127.0.0.0/8").CombinedOutput()
	if err != nil || !regexp.MustCompile(`\bsecure\b`).Match(out) {
		return fmt.Errorf("www.%s does not validate: %s", child, out)
	}
	return nil
}

// ask returns an empty message if no reply comes.
func (l *lab) ask(ip, name string, qtype uint16, de bool) *dns.Msg {
	query := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(1232, false)
	rr.SetDE(query.IsEdns0(), de)
	reply, err := dns.ExchangeContext(l.ctx, query, net.JoinHostPort(ip, strconv.Itoa(l.port)))
	if err != nil {
		return new(dns.Msg)
	}
	return reply
}

// held returns, in short, the records of a type that the parent gives for the child: in a referral, but for DS.
func (l *lab) held(rrtype uint16, de bool) (records []string) {
	name := "www." + child
	if rrtype == dns.TypeDS {
		name = child
	}
	reply := l.ask(parentIP, name, map[bool]uint16{true: dns.TypeDS, false: dns.TypeA}[name == child], de)
	for _, record := range append(reply.Answer, reply.Ns...) {
		if record.Header().Rrtype == rrtype {
			records = append(records, strings.Join(strings.Fields(record.String())[3:5], " "))
		}
	}
	return records
}
