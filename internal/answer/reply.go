package answer

import (
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// safeUDPSize is as far as optional records may grow a datagram (RFC 9715).
const safeUDPSize = 1232

// QueryOf reads the first question of a message. It reports false for anything
// that a zone's data does not answer: other opcodes and classes, and transfers.
func QueryOf(request *dns.Msg, overTCP bool) (Query, bool) {
	question := request.Question[0]
	name, err := dnsname.Parse(question.Name)
	query := Query{Name: name, Type: question.Qtype, AllOfANY: overTCP}
	if opt := request.IsEdns0(); opt != nil {
		query.DO, query.DE = opt.Do(), rr.DE(request)
	}
	return query, err == nil && request.Opcode == dns.OpcodeQuery && question.Qclass == dns.ClassINET &&
		question.Qtype != dns.TypeAXFR && question.Qtype != dns.TypeIXFR
}

// Reply makes the response to request, which was read as query. Optional
// records are added as far as they fit in size; a reply that is too large
// without them is for the server to truncate.
func (r *Result) Reply(request *dns.Msg, query Query, size int) *dns.Msg {
	reply := new(dns.Msg).SetRcode(request, r.Rcode)
	reply.Authoritative = r.Authoritative() && r.Rcode != dns.RcodeServerFailure
	reply.Answer, reply.Ns, reply.Extra = r.Answer, r.Authority, r.Glue

	var opt *dns.OPT
	if request.IsEdns0() != nil {
		opt = &dns.OPT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: safeUDPSize}}
		opt.SetDo(query.DO)
		rr.SetDE(opt, query.DE)
		if r.NewDelegationOnly {
			opt.Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: rr.EDENewDelegationOnly}}
		}
	}
	if len(r.Optional) > 0 {
		if size < dns.MaxMsgSize {
			size = min(size, safeUDPSize)
		}
		if opt != nil {
			size -= dns.Len(opt)
		}
		r.addOptional(reply, size)
	}
	if opt != nil {
		reply.Extra = append(reply.Extra, opt)
	}
	return reply
}

func (r *Result) addOptional(reply *dns.Msg, size int) {
	required := len(reply.Extra)
	for _, set := range r.Optional {
		reply.Extra = append(reply.Extra, set...)
	}
	if reply.Len() <= size {
		return
	}
	reply.Compress = true
	for last := len(r.Optional) - 1; len(reply.Extra) > required && reply.Len() > size; last-- {
		reply.Extra = reply.Extra[:len(reply.Extra)-len(r.Optional[last])]
	}
}
