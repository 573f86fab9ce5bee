// Package tell sends a child's messages to its parent: UPDATE and KeyState
// inquiries, signed with SIG(0) and over TCP (draft-ietf-dnsop-delegation-mgmt-via-ddns),
// and NOTIFY (RFC 9859). Where the receiver's key is known, a reply that it did
// not sign is no reply. Retries are the caller's.
package tell

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/rr"
)

const (
	// Timeout is how long a reply may take: over the five seconds of section 8.4.
	Timeout = 6 * time.Second
	// validity is how long either side of now a signature holds.
	validity = 150 * time.Second
	// maxText bounds a text from a reply.
	maxText = 500
)

// ErrUnauthentic is the error for a reply that the receiver's known key did not sign.
var ErrUnauthentic = errors.New("the reply is not signed by the receiver's key, and is ignored")

// Reply is what a parent said.
type Reply struct {
	Rcode int
	// EDE is zero, which is "other", if there is none. Text is printable.
	EDE  uint16
	Text string
	// KeyState is the answer to an inquiry, if the receiver knows them.
	KeyState *rr.KeyState
}

func (r Reply) String() string {
	text, known := dns.RcodeToString[r.Rcode]
	if !known {
		text = fmt.Sprint("rcode ", r.Rcode)
	}
	if r.EDE != 0 {
		text += strings.TrimRight(fmt.Sprintf(", EDE %d %s", r.EDE, rr.EDEName(r.EDE)), " ")
	}
	if r.Text != "" {
		text += ": " + r.Text
	}
	return text
}

// Printable writes each octet that is not printable ASCII as \DDD.
func Printable(text string) string {
	var out strings.Builder
	for _, octet := range []byte(text) {
		if octet < ' ' || octet > '~' {
			fmt.Fprintf(&out, `\%03d`, octet)
		} else {
			out.WriteByte(octet)
		}
	}
	return out.String()
}

func clip(text string) string { return Printable(text[:min(len(text), maxText)]) }

func read(message *dns.Msg) Reply {
	reply := Reply{Rcode: message.Rcode}
	if opt := message.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok && !aboutKey(reply.EDE) {
				reply.EDE, reply.Text = ede.InfoCode, clip(ede.ExtraText)
			}
		}
	}
	if state, found, err := rr.KeyStateOf(message); found && err == nil {
		state.Text = clip(state.Text)
		reply.KeyState = &state
	}
	return reply
}

// inTurn tries an endpoint's addresses until one replies.
func inTurn(to discover.Endpoint, try func(reach.Target) (Reply, error)) (Reply, error) {
	if to.Fault != "" {
		return Reply{}, errors.New(to.Fault)
	}
	failure := errNoAddress
	for _, addr := range to.Addresses {
		reply, err := try(reach.Learned(netip.AddrPortFrom(addr, to.Port)))
		if err == nil {
			return reply, nil
		}
		// An address family that this host lacks is the least telling cause.
		if errors.Is(failure, errNoAddress) || !errors.Is(err, reach.ErrUnroutable) {
			failure = err
		}
	}
	return Reply{}, fmt.Errorf("%s: %w", to.Target, failure)
}

var errNoAddress = errors.New("it has no address")

// Notify sends NOTIFY(CDS) or NOTIFY(CSYNC) for a child. Unless agent is the
// root, it asks for error reports there (RFC 9859 section 4.2.1).
func Notify(ctx context.Context, dialer reach.Dialer, to discover.Endpoint, child dnsname.Name, qtype uint16, agent dnsname.Name) (Reply, error) {
	message := new(dns.Msg).SetNotify(child.String())
	message.Question[0].Qtype = qtype
	opt := message.SetEdns0(reach.UDPSize, false).IsEdns0()
	if agent != dnsname.Root {
		opt.Option = append(opt.Option, &dns.EDNS0_REPORTING{Code: dns.EDNS0REPORTING, AgentDomain: agent.String()})
	}
	return inTurn(to, func(target reach.Target) (Reply, error) {
		reply, err := dialer.Exchange(ctx, target, message, reach.Options{Timeout: Timeout})
		if errors.Is(err, reach.ErrSilent) { // a parent under a flood drops datagrams
			if again, failure := dialer.Exchange(ctx, target, message, reach.Options{TCP: true, Timeout: Timeout}); failure == nil {
				reply, err = again, nil
			}
		}
		if err != nil {
			return Reply{}, err
		}
		return read(reply), nil
	})
}

// Receiver is a parent's UPDATE receiver, as one child talks to it.
type Receiver struct {
	// Endpoint.Keys, if there are any, are those of which one must sign each reply.
	discover.Endpoint
	Parent, Child dnsname.Name
	Dialer        reach.Dialer
	Now           func() time.Time
}

// Send signs a message with key, and returns the reply.
func (r Receiver) Send(ctx context.Context, message *dns.Msg, key *dnskey.Private) (Reply, error) {
	message.Id, message.Compress = dns.Id(), true
	if message.IsEdns0() == nil { // without it a reply can say neither BADKEY nor why
		message.SetEdns0(reach.UDPSize, false)
	}
	request, err := message.Pack()
	if err == nil {
		now := r.Now()
		request, err = sig0.Sign(request, r.Child, key, now.Add(-validity), now.Add(validity))
	}
	if err != nil {
		return Reply{}, err
	}
	return inTurn(r.Endpoint, func(target reach.Target) (Reply, error) {
		reply, err := r.Dialer.ExchangeRaw(ctx, target, request, reach.Options{TCP: true, Timeout: Timeout})
		if err != nil {
			return Reply{}, err
		}
		return Open(reply, request, r.Keys)
	})
}

// Open reads the reply to a request. The signature covers the request, so an old
// reply cannot pass, and its time is not checked: BADTIME must get through.
func Open(reply, request []byte, keys []dnskey.Public) (Reply, error) {
	signed, err := sig0.Parse(reply)
	if err == nil {
		reply = signed.Message()
	}
	message := new(dns.Msg)
	if err := message.Unpack(reply); err != nil {
		return Reply{}, reach.ErrGarbled
	}
	signedBy := func(key dnskey.Public) bool { return signed.VerifyReply(key, request) == nil }
	if len(keys) > 0 && (err != nil || !slices.ContainsFunc(keys, signedBy)) {
		return Reply{}, fmt.Errorf("%w (it says %s)", ErrUnauthentic, read(message))
	}
	return read(message), nil
}

// Ask finds out how a key stands (section 9.2.2). A receiver that does not know
// KeyState is sent an UPDATE that changes nothing, for its rcode and EDE.
func (r Receiver) Ask(ctx context.Context, key *dnskey.Private) (Standing, string, error) {
	tag := key.Public().Tag()
	query := new(dns.Msg).SetQuestion(r.Child.String(), dns.TypeKEY)
	query.RecursionDesired = false
	opt := query.SetEdns0(reach.UDPSize, false).IsEdns0()
	opt.Option = append(opt.Option, rr.KeyState{KeyTag: tag, State: rr.KeyStateInquiry}.Option())
	reply, err := r.Send(ctx, query, key)
	if state := reply.KeyState; err == nil && state != nil && state.KeyTag == tag {
		if standing, told := StandingOf(state.State); told {
			return standing, state.Text, nil
		}
		return "", "", fmt.Errorf("%s answers the inquiry with %q: %s", r.Target, state.State, state.Text)
	}
	if reply, err = r.Send(ctx, new(dns.Msg).SetUpdate(r.Parent.String()), key); err != nil {
		return "", "", err
	}
	if _, standing := React(reply); standing != "" {
		return standing, reply.Text, nil
	}
	return Untold, reply.String(), nil
}
