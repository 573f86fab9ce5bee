package main

import (
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
)

const (
	// updatedChildren have a key each, and take turns.
	updatedChildren = 2000
	inFlight        = 64
	// fastest is the rate that enough UPDATEs are signed for, in advance, so
	// that the signing does not take the server's CPU time.
	fastest     = 8_000
	replyWithin = time.Minute
)

// childName is the generator's name for a delegation.
func childName(number int) dnsname.Name {
	digest := md5.Sum([]byte(strconv.Itoa(number)))
	return dnsname.MustParse(hex.EncodeToString(digest[:5]) + "." + origin)
}

// children makes UPDATEs, each of which gives a child a DS that it has never had.
type children struct {
	dir  string
	keys []*dnskey.Private
	made int
}

func newChildren(parentDir string) (c *children, err error) {
	c = &children{}
	c.dir, err = os.MkdirTemp(parentDir, "keys")
	for number := 0; err == nil && number < updatedChildren; number++ {
		var key *dnskey.Private
		if key, err = dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost); err == nil {
			c.keys = append(c.keys, key)
			_, err = dnskey.WritePair(c.dir, childName(number), dns.TypeKEY, key)
		}
	}
	return c, err
}

type update struct {
	wire []byte
	ds   *dns.DS
}

// updates returns some for a server. Only zonecut gets them signed, and checks a signature.
func (c *children) updates(s *server, count int) ([]update, error) {
	all, now := make([]update, count), time.Now()
	for i := range all {
		c.made++
		number := c.made % updatedChildren
		child, message := childName(number), new(dns.Msg).SetUpdate(origin)
		ds := &dns.DS{
			Hdr:    dns.RR_Header{Name: child.String(), Rrtype: dns.TypeDS, Class: dns.ClassINET, Ttl: 3600},
			KeyTag: uint16(c.made), Algorithm: dns.ECDSAP256SHA256, DigestType: dns.SHA256, Digest: fmt.Sprintf("%064x", c.made),
		}
		message.RemoveRRset([]dns.RR{ds})
		message.Insert([]dns.RR{ds})
		wire, err := message.Pack()
		if err == nil && s.name == zonecut {
			wire, err = sig0.Sign(wire, child, c.keys[number], now.Add(-time.Minute), now.Add(5*time.Minute))
		}
		if err != nil {
			return nil, err
		}
		all[i] = update{wire, ds}
	}
	return all, nil
}

// send waits for NOERROR.
func (u update) send(conn net.Conn, buffer []byte) error {
	_ = conn.SetDeadline(time.Now().Add(replyWithin))
	_, err := conn.Write(u.wire)
	if err == nil {
		_, err = conn.Read(buffer)
	}
	if rcode := int(buffer[3] & 0xf); err == nil && (rcode != dns.RcodeSuccess || binary.BigEndian.Uint16(buffer) != binary.BigEndian.Uint16(u.wire)) {
		err = errors.New("an UPDATE got " + dns.RcodeToString[rcode])
	}
	return err
}

// served waits until a server answers with the update's DS and a signature.
func (u update) served(s *server) error {
	query := new(dns.Msg).SetQuestion(u.ds.Hdr.Name, dns.TypeDS).SetEdns0(1232, true)
	for began := time.Now(); time.Since(began) < replyWithin; {
		reply, _, err := (&dns.Client{Timeout: replyWithin}).Exchange(query, s.addr)
		if err != nil {
			return err
		}
		if len(reply.Answer) == 2 && strings.Contains(strings.ToLower(reply.Answer[0].String()), u.ds.Digest) {
			return nil
		}
	}
	return fmt.Errorf("%s does not serve %s", s.name, u.ds)
}

// oneByOne returns the milliseconds from sending each change until it is acknowledged and served.
func (r *run) oneByOne(s *server, c *children) (times []float64, err error) {
	const most, least = 300, 5
	updates, err := c.updates(s, most)
	if err != nil {
		return nil, err
	}
	conn, err := net.Dial("udp", s.updates)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	buffer, began := make([]byte, dns.DefaultMsgSize), time.Now()
	for _, u := range updates {
		if len(times) >= least && time.Since(began) > r.loadPeriod()/3 {
			break
		}
		sent := time.Now()
		if err := u.send(conn, buffer); err != nil {
			return nil, fmt.Errorf("%s: %w", s.name, err)
		}
		if err := u.served(s); err != nil {
			return nil, err
		}
		times = append(times, float64(time.Since(sent))/float64(time.Millisecond))
	}
	return times, nil
}

// flood keeps UPDATEs in flight for a period, and returns how many a second were acknowledged.
func (r *run) flood(s *server, updates []update, period time.Duration) (perSecond float64, err error) {
	var taken atomic.Int64
	var senders errgroup.Group
	began := time.Now()
	for range inFlight {
		senders.Go(func() error {
			conn, err := net.Dial("udp", s.updates)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Close() }()
			buffer := make([]byte, dns.DefaultMsgSize)
			for err == nil && time.Since(began) < period {
				next := int(taken.Add(1)) - 1
				if next >= len(updates) {
					break
				}
				err = errors.Join(updates[next].send(conn, buffer), r.ctx.Err())
			}
			return err
		})
	}
	if err := senders.Wait(); err != nil {
		return 0, fmt.Errorf("%s: %w", s.name, err)
	}
	sent := min(int(taken.Load()), len(updates))
	return float64(sent) / time.Since(began).Seconds(), updates[sent-1].served(s)
}
