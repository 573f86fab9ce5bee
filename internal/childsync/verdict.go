// Package childsync decides what a child's CDS, CDNSKEY and CSYNC records ask of
// its parent, and whether to believe them: RFC 7344, RFC 8078, RFC 9615, RFC 7477
// and draft-ietf-dnsop-cds-consistency. Its functions go from the replies of each
// server, and what the parent remembers, to a Verdict. It opens no socket.
package childsync

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/validate"
)

// Finding is the kind of a Verdict.
type Finding string

// The findings.
const (
	// Unchanged means that the child asks for nothing, or for what is there.
	Unchanged Finding = "unchanged"
	// Change means that all the answers agree on another delegation.
	Change Finding = "change"
	// Inconsistent means that the answers differ, as they do while a zone spreads.
	Inconsistent Finding = "inconsistent"
	// Refused means that the child has something to mend.
	Refused Finding = "refused"
)

// Verdict is what some servers' answers come to.
type Verdict struct {
	Finding Finding
	// Reason is printable. For a Change it says why the child is believed.
	Reason string
	// EDE is the extended error (RFC 8914) that suits a refusal or an inconsistency.
	EDE uint16
	// After is the delegation that a Change asks for.
	After delegation.Delegation
	// NeedsApproval marks a Change that the child does not want made on its word alone.
	NeedsApproval bool
}

func unchanged(reason string) Verdict { return Verdict{Finding: Unchanged, Reason: reason} }

func refuse(ede uint16, format string, args ...any) *Verdict {
	return &Verdict{Finding: Refused, EDE: ede, Reason: fmt.Sprintf(format, args...)}
}

func prohibit(format string, args ...any) *Verdict {
	return refuse(dns.ExtendedErrorCodeProhibited, format, args...)
}

func bogus(server string, err error) *Verdict {
	return refuse(dns.ExtendedErrorCodeDNSBogus, "the answers of %s do not validate: %v", server, err)
}

func inconsistent(format string, args ...any) *Verdict {
	return &Verdict{Finding: Inconsistent, EDE: dns.ExtendedErrorCodeOther, Reason: fmt.Sprintf(format, args...)}
}

// Ask puts a question to one server. An error means that the server gave no
// answer; it is passed on as it is.
type Ask func(name dnsname.Name, qtype uint16) (*dns.Msg, error)

// Fingerprint stands for a list of texts in what is stored.
func Fingerprint(parts ...string) string {
	hash := sha256.New()
	for _, part := range parts {
		_, _ = fmt.Fprintf(hash, "%d:%s", len(part), part) // a hash takes every write
	}
	return hex.EncodeToString(hash.Sum(nil)[:16])
}

func answerOf(reply *dns.Msg, name dnsname.Name, qtype uint16) validate.RRset {
	if reply == nil {
		return validate.RRset{Name: name, Type: qtype}
	}
	return validate.Group(reply.Answer).Find(name, qtype)
}

// secure validates a reply, which may be a proof that there are no such records.
func secure(v *validate.Validator, keys *validate.Keys, name dnsname.Name, qtype uint16, reply *dns.Msg) (validate.Verdict, error) {
	// The SOA beside a denial only says how long to cache it, and costs a signature check.
	bare := *reply
	bare.Ns = slices.DeleteFunc(slices.Clone(reply.Ns), func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeSOA })
	verdict, err := v.Answer(keys, name, qtype, &bare)
	if err == nil && verdict.State != validate.Secure {
		err = fmt.Errorf("the answer for %s %s rests on an opt-out span, and proves nothing", name, dns.Type(qtype))
	}
	return verdict, err
}
