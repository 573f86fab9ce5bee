package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/display"
	"github.com/zonecut/zonecut/rr"
)

// queryReply is a reply ready to print. What came from the server is printable ASCII.
type queryReply struct {
	Server       string          `json:"server"`
	Transport    string          `json:"transport"`
	Milliseconds int64           `json:"milliseconds"`
	ID           uint16          `json:"id"`
	Opcode       string          `json:"opcode"`
	Status       string          `json:"status"`
	Flags        []string        `json:"flags"`
	EDNS         *queryEDNS      `json:"edns,omitempty"`
	Question     []queryQuestion `json:"question"`
	Answer       []queryRecord   `json:"answer"`
	Authority    []queryRecord   `json:"authority"`
	Additional   []queryRecord   `json:"additional"`
}

type queryEDNS struct {
	Version uint8         `json:"version"`
	Flags   []string      `json:"flags"`
	UDPSize uint16        `json:"udp_size"`
	Errors  []queryEDE    `json:"errors,omitempty"`
	Options []queryOption `json:"options,omitempty"`
}

type queryEDE struct {
	Code uint16 `json:"code"`
	Name string `json:"name,omitempty"`
	Text string `json:"text,omitempty"`
}

type queryOption struct {
	Code uint16 `json:"code"`
	Data string `json:"data"`
}

type queryQuestion struct {
	Name  string `json:"name"`
	Class string `json:"class"`
	Type  string `json:"type"`
}

type queryRecord struct {
	queryQuestion
	TTL  uint32 `json:"ttl"`
	Data string `json:"data"`
}

// printable escapes what could drive a terminal or forge a line of output.
func printable(text string) string { return display.Text(text) }

type namedFlag struct {
	name string
	set  bool
}

func flagNames(flags []namedFlag) []string {
	names := []string{}
	for _, flag := range flags {
		if flag.set {
			names = append(names, flag.name)
		}
	}
	return names
}

func statusName(msg *dns.Msg) string {
	if msg.Rcode == dns.RcodeBadVers { // it shares its number with TSIG's BADSIG
		return "BADVERS"
	}
	if name, ok := dns.RcodeToString[msg.Rcode]; ok {
		return name
	}
	return fmt.Sprint("RCODE", msg.Rcode)
}

func newQueryReply(msg *dns.Msg, server, transport string, took time.Duration) *queryReply {
	reply := &queryReply{
		Server: server, Transport: transport, Milliseconds: took.Milliseconds(),
		ID: msg.Id, Opcode: dns.OpcodeToString[msg.Opcode], Status: statusName(msg),
		Flags: flagNames([]namedFlag{
			{"qr", msg.Response}, {"aa", msg.Authoritative}, {"tc", msg.Truncated}, {"rd", msg.RecursionDesired},
			{"ra", msg.RecursionAvailable}, {"ad", msg.AuthenticatedData}, {"cd", msg.CheckingDisabled},
		}),
		EDNS:       newQueryEDNS(msg),
		Question:   []queryQuestion{},
		Answer:     newQueryRecords(msg.Answer),
		Authority:  newQueryRecords(msg.Ns),
		Additional: newQueryRecords(msg.Extra),
	}
	for _, question := range msg.Question {
		reply.Question = append(reply.Question, newQueryQuestion(question.Name, question.Qclass, question.Qtype))
	}
	return reply
}

func newQueryQuestion(name string, class, rrtype uint16) queryQuestion {
	return queryQuestion{printable(name), dns.Class(class).String(), dns.Type(rrtype).String()}
}

func newQueryEDNS(msg *dns.Msg) *queryEDNS {
	opt := msg.IsEdns0()
	if opt == nil {
		return nil
	}
	edns := &queryEDNS{
		Version: opt.Version(), UDPSize: opt.UDPSize(),
		Flags: flagNames([]namedFlag{{"do", opt.Do()}, {"co", opt.Co()}, {"de", rr.DE(msg)}}),
	}
	for _, option := range opt.Option {
		if ede, ok := option.(*dns.EDNS0_EDE); ok {
			text := printable(strings.ReplaceAll(ede.ExtraText, `\`, `\\`))
			edns.Errors = append(edns.Errors, queryEDE{ede.InfoCode, rr.EDEName(ede.InfoCode), text})
		} else {
			edns.Options = append(edns.Options, queryOption{option.Option(), printable(option.String())})
		}
	}
	return edns
}

func newQueryRecords(records []dns.RR) []queryRecord {
	out := make([]queryRecord, 0, len(records))
	for _, record := range records {
		if h := record.Header(); h.Rrtype != dns.TypeOPT {
			out = append(out, queryRecord{newQueryQuestion(h.Name, h.Class, h.Rrtype), h.Ttl, printable(rdataText(record))})
		}
	}
	return out
}

func rdataText(record dns.RR) string {
	if null, ok := record.(*dns.NULL); ok { // miekg/dns prints its octets raw
		return fmt.Sprintf(`\# %d %x`, len(null.Data), null.Data)
	}
	const headerFields = 4 // owner, TTL, class and type
	parts := strings.SplitN(rr.Text(record), "\t", headerFields+1)
	return parts[len(parts)-1]
}

func (e queryEDE) String() string {
	text := fmt.Sprint("EDE: ", e.Code)
	if e.Name != "" {
		text += " (" + e.Name + ")"
	}
	if e.Text != "" {
		text += ": " + e.Text
	}
	return text
}

func recordLines(records []queryRecord, short bool) string {
	var out []byte
	for _, r := range records {
		if !short {
			out = fmt.Appendf(out, "%s\t%d\t%s\t%s\t", r.Name, r.TTL, r.Class, r.Type)
		}
		out = append(append(out, r.Data...), '\n')
	}
	return string(out)
}

// String lays the reply out as dig does.
func (r *queryReply) String() string {
	out := fmt.Appendf(nil, ";; ->>HEADER<<- opcode: %s, status: %s, id: %d\n", r.Opcode, r.Status, r.ID)
	out = fmt.Appendf(out, ";; flags: %s; QUERY: %d, ANSWER: %d, AUTHORITY: %d, ADDITIONAL: %d\n",
		strings.Join(r.Flags, " "), len(r.Question), len(r.Answer), len(r.Authority), len(r.Additional))
	if e := r.EDNS; e != nil {
		out = fmt.Appendf(out, "\n;; OPT PSEUDOSECTION:\n; EDNS: version: %d, %s; udp: %d\n",
			e.Version, strings.Join(append([]string{"flags:"}, e.Flags...), " "), e.UDPSize)
		for _, ede := range e.Errors {
			out = fmt.Appendf(out, "; %s\n", ede)
		}
		for _, option := range e.Options {
			out = fmt.Appendf(out, "; OPTION %d: %s\n", option.Code, option.Data)
		}
	}
	for _, question := range r.Question {
		out = fmt.Appendf(out, "\n;; QUESTION SECTION:\n;%s\t%s\t%s\n", question.Name, question.Class, question.Type)
	}
	section := func(name string, records []queryRecord) {
		if len(records) > 0 {
			out = fmt.Appendf(out, "\n;; %s SECTION:\n%s", name, recordLines(records, false))
		}
	}
	section("ANSWER", r.Answer)
	section("AUTHORITY", r.Authority)
	section("ADDITIONAL", r.Additional)
	return fmt.Sprintf("%s\n;; SERVER: %s (%s), %d ms\n", out, r.Server, r.Transport, r.Milliseconds)
}

func (q *query) print(out io.Writer, reply *queryReply) (err error) {
	switch {
	case q.json:
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(reply)
	case q.short:
		_, err = io.WriteString(out, recordLines(reply.Answer, true))
	default:
		_, err = io.WriteString(out, reply.String())
	}
	return err
}
