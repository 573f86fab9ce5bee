package testbed

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Option changes a query. Without any, it goes over UDP with EDNS, a buffer of
// 1232 octets and no flags, and a truncated reply is returned as it is.
type Option func(*query)

type query struct {
	de, do, rd, cd, tcp, noEDNS bool
	bufSize                     uint16
}

// The options that take no value.
var (
	DE     Option = func(q *query) { q.de = true }
	DO     Option = func(q *query) { q.do = true }
	RD     Option = func(q *query) { q.rd = true }
	CD     Option = func(q *query) { q.cd = true }
	TCP    Option = func(q *query) { q.tcp = true }
	NoEDNS Option = func(q *query) { q.noEDNS = true }
)

// BufSize sets the EDNS buffer size.
func BufSize(octets uint16) Option { return func(q *query) { q.bufSize = octets } }

// flagDE is stated apart from package rr, so that tests check its value too.
const flagDE = 0x2000

// Ask sends one query to addr, and fails the test if no reply comes.
func Ask(t testing.TB, addr, name string, qtype uint16, options ...Option) *dns.Msg {
	t.Helper()
	reply, err := ask(Patience, addr, name, qtype, options)
	must(t, err)
	return reply
}

// TryAsk is Ask for Eventually and for other goroutines: it returns its error,
// and waits for only five seconds.
func TryAsk(addr, name string, qtype uint16, options ...Option) (*dns.Msg, error) {
	return ask(5*time.Second, addr, name, qtype, options)
}

func ask(timeout time.Duration, addr, name string, qtype uint16, options []Option) (*dns.Msg, error) {
	if _, err := loopback(addr); err != nil {
		return nil, err
	}
	q := query{bufSize: 1232}
	for _, option := range options {
		option(&q)
	}
	message := new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype)
	message.RecursionDesired, message.CheckingDisabled = q.rd, q.cd
	if !q.noEDNS {
		message.SetEdns0(q.bufSize, q.do)
		if q.de {
			message.IsEdns0().Hdr.Ttl |= flagDE
		}
	}
	client := dns.Client{Timeout: timeout}
	if q.tcp {
		client.Net = "tcp"
	}
	reply, _, err := client.Exchange(message, addr)
	if err != nil {
		return nil, fmt.Errorf("asking %s for %s %s: %w", addr, name, dns.Type(qtype), err)
	}
	return reply, nil
}
