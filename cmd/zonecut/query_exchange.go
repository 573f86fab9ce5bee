package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// ask sends the query over UDP, and over TCP if told to or if the reply is truncated.
func (q *query) ask(ctx context.Context, address string) (*queryReply, error) {
	request, start := q.message(), time.Now()
	var msg *dns.Msg
	var err error
	network := "udp"
	if !q.tcp {
		for range q.tries {
			if msg, err = q.exchange(ctx, network, address, request); !os.IsTimeout(err) {
				break
			}
		}
	}
	// A message that was cut inside a record comes with an error, and still has its TC flag.
	if q.tcp || msg != nil && msg.Truncated {
		network = "tcp"
		msg, err = q.exchange(ctx, network, address, request)
	}
	if err == nil {
		err = checkEcho(request, msg)
	}
	if err != nil {
		return nil, fmt.Errorf("no usable reply from %s over %s: %w", address, network, err)
	}
	return newQueryReply(msg, address, network, time.Since(start)), nil
}

func (q *query) exchange(ctx context.Context, network, address string, request *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: q.timeout}
	msg, _, err := client.ExchangeContext(ctx, request, address)
	return msg, err
}

// checkEcho reports whether msg replies to request. Errors and the later
// messages of a transfer may leave the question out.
func checkEcho(request, msg *dns.Msg) error {
	if !msg.Response || msg.Id != request.Id {
		return errors.New("the message is no reply to this query")
	}
	asked := request.Question[0]
	for _, got := range msg.Question {
		name, err := dnsname.Parse(got.Name)
		if err != nil || name != dnsname.MustParse(asked.Name) || got.Qtype != asked.Qtype || got.Qclass != asked.Qclass {
			return fmt.Errorf("it answers another question, %s %s", printable(got.Name), dns.Type(got.Qtype))
		}
	}
	return nil
}

// transfer prints a zone as it arrives, in a form that loads as a zone file.
// JSON is one value, so it waits for the end.
func (q *query) transfer(ctx context.Context, address string, stdout io.Writer) error {
	out, start := bufio.NewWriter(stdout), time.Now()
	var whole *dns.Msg
	err := q.receiveZone(ctx, address, func(msg *dns.Msg) error {
		switch {
		case !q.json:
			_, err := out.WriteString(recordLines(newQueryRecords(msg.Answer), q.short))
			return err
		case whole == nil:
			whole = msg
		default:
			whole.Answer = append(whole.Answer, msg.Answer...)
		}
		return nil
	})
	if err != nil {
		return errors.Join(fmt.Errorf("transfer from %s failed: %w", address, err), out.Flush())
	}
	if q.json {
		return q.print(stdout, newQueryReply(whole, address, "tcp", time.Since(start)))
	}
	return out.Flush()
}

func (q *query) receiveZone(ctx context.Context, address string, each func(*dns.Msg) error) error {
	client := dns.Client{Net: "tcp", Timeout: q.timeout}
	conn, err := client.DialContext(ctx, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	request := q.message()
	if err := conn.WriteMsg(request); err != nil {
		return err
	}
	for records := 0; ; {
		msg, err := q.readZonePart(conn, request)
		if err != nil {
			return err
		}
		if records == 0 && msg.Answer[0].Header().Rrtype != dns.TypeSOA {
			return errors.New("it does not start with an SOA record")
		}
		if err := each(msg); err != nil {
			return err
		}
		records += len(msg.Answer)
		if records > 1 && msg.Answer[len(msg.Answer)-1].Header().Rrtype == dns.TypeSOA {
			return nil
		}
	}
}

// readZonePart returns the next message of a transfer, with at least one record.
func (q *query) readZonePart(conn *dns.Conn, request *dns.Msg) (*dns.Msg, error) {
	if err := conn.SetReadDeadline(time.Now().Add(q.timeout)); err != nil {
		return nil, err
	}
	msg, err := conn.ReadMsg()
	switch {
	case err != nil:
		return nil, fmt.Errorf("it broke off before the closing SOA record: %w", err)
	case msg.Rcode != dns.RcodeSuccess:
		reason := statusName(msg)
		if edns := newQueryEDNS(msg); edns != nil {
			for _, ede := range edns.Errors {
				reason += ", " + ede.String()
			}
		}
		return nil, errors.New(reason)
	case len(msg.Answer) == 0:
		return nil, errors.New("a message has no records")
	}
	return msg, checkEcho(request, msg)
}
