package childsync

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/zone"
)

// The flags of RFC 7477 section 2.1.1.2.
const (
	flagImmediate  = 0x0001
	flagSOAMinimum = 0x0002
)

// maxHosts bounds the queries that one CSYNC can cause.
const maxHosts = 32

// SyncView is one server's side of the transaction of RFC 7477 section 3.1, validated.
type SyncView struct {
	Server string
	fault  *Verdict
	// csync is nil if the server proved that it has none.
	csync *dns.CSYNC
	// serial is the zone's, and inception that of the SOA's signature.
	serial    uint32
	inception time.Time
	after     delegation.Delegation
}

// transaction stops asking at the first failure: of the server, or of its answers.
type transaction struct {
	SyncView
	ask       Ask
	validator *validate.Validator
	keys      *validate.Keys
	err       error
}

func (t *transaction) failed() bool { return t.err != nil || t.fault != nil }

func (t *transaction) open(present delegation.Delegation) {
	var reply *dns.Msg
	if reply, t.err = t.ask(present.Child(), dns.TypeDNSKEY); t.err != nil {
		return
	}
	var err error
	if t.keys, err = t.validator.Keys(answerOf(reply, present.Child(), dns.TypeDNSKEY), slices.Collect(present.DS().All())); err != nil {
		t.fault = bogus(t.Server, err)
	}
}

func (t *transaction) read(name dnsname.Name, qtype uint16) validate.Verdict {
	var reply *dns.Msg
	if t.failed() {
		return validate.Verdict{}
	} else if reply, t.err = t.ask(name, qtype); t.err != nil {
		return validate.Verdict{}
	}
	verdict, err := secure(t.validator, t.keys, name, qtype, reply)
	if err != nil && name != t.keys.Zone && fromBelow(t.keys.Zone, reply) || verdict.Delegation {
		t.fault = prohibit("the name server %s is in a zone below %s, and this parent does not follow CSYNC there", name, t.keys.Zone)
	} else if err != nil {
		t.fault = bogus(t.Server, err)
	}
	return verdict
}

// fromBelow reports whether a reply is a referral to a grandchild, or its answer.
func fromBelow(child dnsname.Name, reply *dns.Msg) bool {
	return slices.ContainsFunc(validate.Group(slices.Concat(reply.Answer, reply.Ns)), func(set validate.RRset) bool {
		return set.Name.Below(child) && (set.Type == dns.TypeNS || set.Type == dns.TypeSOA) ||
			slices.ContainsFunc(set.Sigs, func(sig validate.Sig) bool { return sig.Signer.Below(child) })
	})
}

func (t *transaction) readSerial(child dnsname.Name) (serial uint32, inception time.Time) {
	verdict := t.read(child, dns.TypeSOA)
	if t.failed() {
		return 0, inception
	}
	if records := verdict.RRset.Records; len(records) == 1 {
		if soa, ok := records[0].(*dns.SOA); ok {
			return soa.Serial, verdict.Signature.Inception
		}
	}
	t.fault = prohibit("%s does not have exactly one SOA record", t.Server)
	return 0, inception
}

func begin(server string, present delegation.Delegation, ask Ask, now time.Time) *transaction {
	t := &transaction{SyncView: SyncView{Server: server, after: present}, ask: ask, validator: validate.New(now, validate.Limits{})}
	t.open(present)
	return t
}

// GlanceSync returns the view of a server that proves to have no CSYNC, or else
// nil. It takes two queries, and spares most children the whole transaction.
func GlanceSync(server string, present delegation.Delegation, ask Ask, now time.Time) (*SyncView, error) {
	t := begin(server, present, ask, now)
	if set := t.read(present.Child(), dns.TypeCSYNC).RRset; t.failed() || !set.Empty() {
		return nil, t.err
	}
	return &t.SyncView, nil
}

// ReadSync asks one server of a signed child for SOA, CSYNC, the data and SOA again.
func ReadSync(server string, present delegation.Delegation, ask Ask, now time.Time) (SyncView, error) {
	t, child := begin(server, present, ask, now), present.Child()
	t.serial, t.inception = t.readSerial(child)
	set := t.read(child, dns.TypeCSYNC).RRset
	if t.failed() || set.Empty() {
		return t.SyncView, t.err
	}
	if t.csync, _ = set.Records[0].(*dns.CSYNC); t.csync == nil || len(set.Records) > 1 {
		t.fault = prohibit("%s has %d CSYNC records, and there must be exactly one", server, len(set.Records))
	} else if t.fault = t.supported(); t.fault == nil {
		t.readNS()
		t.readGlue(present)
	}
	if again, _ := t.readSerial(child); !t.failed() && again != t.serial {
		t.fault = inconsistent("the serial at %s went from %d to %d while it was being asked", server, t.serial, again)
	}
	return t.SyncView, t.err
}

func (v SyncView) supported() *Verdict {
	if unknown := v.csync.Flags &^ (flagImmediate | flagSOAMinimum); unknown != 0 {
		return refuse(dns.ExtendedErrorCodeNotSupported, "the CSYNC at %s has the unknown flags %#04x", v.Server, unknown)
	}
	for _, rrtype := range v.csync.TypeBitMap {
		if rrtype != dns.TypeNS && !delegation.IsAddress(rrtype) {
			return refuse(dns.ExtendedErrorCodeNotSupported, "the CSYNC at %s asks for %s; only NS, A and AAAA are copied", v.Server, dns.Type(rrtype))
		}
	}
	if v.csync.Flags&flagSOAMinimum != 0 && v.serial != v.csync.Serial && !zone.SerialAfter(v.serial, v.csync.Serial) {
		return refuse(dns.ExtendedErrorCodeNotReady, "the serial at %s is %d, and its CSYNC asks for at least %d", v.Server, v.serial, v.csync.Serial)
	}
	return nil
}

func (t *transaction) readNS() {
	if !slices.Contains(t.csync.TypeBitMap, dns.TypeNS) {
		return
	}
	child := t.after.Child()
	switch set := t.read(child, dns.TypeNS).RRset; {
	case t.failed():
	case set.Empty():
		t.fault = prohibit("%s has no NS records for %s", t.Server, child)
	case len(set.Rdata) > maxHosts:
		t.fault = prohibit("%s has more than %d NS records", t.Server, maxHosts)
	default:
		t.after = t.after.With(child, zone.NewRRset(zone.Of(dns.TypeNS), cmp.Or(t.after.NS().TTL, t.after.DELEG().TTL), set.Rdata...))
	}
}

func (t *transaction) readGlue(present delegation.Delegation) {
	inside, withGlue := 0, 0
	for host := range t.after.NS().Hosts() {
		if !host.Within(present.Child()) {
			continue
		}
		for _, rrtype := range t.csync.TypeBitMap {
			if delegation.IsAddress(rrtype) {
				ttl := cmp.Or(present.Node(host).Set(rrtype).TTL, t.after.NS().TTL)
				t.after = t.after.With(host, zone.NewRRset(zone.Of(rrtype), ttl, t.read(host, rrtype).RRset.Rdata...))
			}
		}
		inside++
		withGlue += min(1, len(t.after.Glue(host)))
	}
	if !t.failed() && inside > 0 && withGlue == 0 && !t.after.Equal(present) {
		t.fault = prohibit("by the answers of %s, no name server inside %s would have glue", t.Server, present.Child())
	}
}

// Seen puts the view into words.
func (v SyncView) Seen() []string {
	switch {
	case v.csync == nil && v.fault != nil:
		return []string{"no usable CSYNC"}
	case v.csync == nil:
		return []string{"no CSYNC"}
	}
	seen := []string{fmt.Sprintf("CSYNC %d %d %s at serial %d", v.csync.Serial, v.csync.Flags, v.types(), v.serial)}
	for _, record := range v.after.Records() {
		if v.fault == nil && len(seen) <= 2*maxShown && slices.Contains(v.csync.TypeBitMap, record.Header().Rrtype) {
			fields := strings.Fields(delegation.Line(record))
			seen = append(seen, strings.Join(slices.Delete(fields, 1, 3), " ")) // the TTL is not the child's
		}
	}
	return seen
}

func (v SyncView) types() string {
	var names []string
	for _, rrtype := range v.csync.TypeBitMap[:min(len(v.csync.TypeBitMap), maxShown)] {
		names = append(names, dns.Type(rrtype).String())
	}
	return strings.Join(names, " ")
}
