package receiver

import (
	"cmp"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/sig0"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	udpSize = 1232
	// maxReason keeps a signed reply within one datagram.
	maxReason = 400
	// replyValidity is how long either side of its time a reply's signature holds.
	replyValidity = 5 * time.Minute
)

// Reply returns the response to a request; with a nil refusal it is NOERROR.
func Reply(request *dns.Msg, refusal *delegation.Refusal) *dns.Msg {
	response := new(dns.Msg).SetReply(request)
	if refusal != nil {
		response.Rcode = refusal.Rcode
	}
	if request.IsEdns0() == nil {
		if response.Rcode > 0xf { // BADKEY, BADSIG and BADTIME do not fit in the header
			response.Rcode = dns.RcodeNotAuth
		}
		return response
	}
	opt := response.SetEdns0(udpSize, false).IsEdns0()
	if refusal != nil {
		opt.Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: refusal.EDE, ExtraText: refusal.Reason[:min(len(refusal.Reason), maxReason)]}}
	}
	return response
}

// Response is Reply for a verdict.
func (v Verdict) Response(request *dns.Msg) *dns.Msg {
	response := Reply(request, cmp.Or(v.Refusal, v.Notice))
	if opt := response.IsEdns0(); opt != nil && v.KeyState != nil {
		state := *v.KeyState
		state.Text = state.Text[:min(len(state.Text), maxReason)]
		opt.Option = append(opt.Option, state.Option())
	}
	return response
}

// Seal signs a packed reply with the receiver's key (section 9.3). A reply that
// would be over size that way is sent truncated, so that the child turns to TCP.
func (r *Receiver) Seal(verdict Verdict, request, reply []byte, size int) []byte {
	if sealed := r.sign(verdict, request, reply); len(sealed) <= size {
		return sealed
	}
	short := new(dns.Msg)
	if short.Unpack(reply) != nil {
		return nil
	}
	hadEDNS := short.IsEdns0() != nil
	if short.Truncated, short.Extra = true, nil; hadEDNS {
		short.SetEdns0(udpSize, false)
	}
	reply, err := short.Pack()
	if err != nil {
		return nil
	}
	if sealed := r.sign(verdict, request, reply); len(sealed) <= size {
		return sealed
	}
	return reply // it says nothing but to use TCP
}

// sign returns nil, and so no reply, if one that needs a signature cannot have it.
func (r *Receiver) sign(verdict Verdict, request, reply []byte) []byte {
	if verdict.At.IsZero() {
		return reply
	}
	defer r.Turns.wait()()
	signed, _ := sig0.SignReply(reply, request, r.Name, r.Key, verdict.At.Add(-replyValidity), verdict.At.Add(replyValidity))
	return signed
}

const keyTable store.Table = "receiver-key"

// OwnKey returns the key of a zone's receiver, and makes it the first time.
func OwnKey(state store.Store, origin dnsname.Name) (key *dnskey.Private, err error) {
	err = store.UpdateUnfenced(state, func(tx store.Tx) error {
		text, found, err := tx.Get(keyTable, store.NameKey(origin))
		if err != nil {
			return err
		}
		if found {
			key, err = dnskey.Unmarshal([]byte(text))
			return err
		}
		if key, err = dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost); err != nil {
			return err
		}
		return tx.Put(keyTable, store.NameKey(origin), key.Marshal())
	})
	return key, err
}
