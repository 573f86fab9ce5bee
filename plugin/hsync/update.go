package hsync

import (
	"context"
	"errors"
	"slices"

	"github.com/coredns/coredns/request"
	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/combiner"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/receiver"
)

// agentSignature returns the verified TSIG of a request, if its key is one of
// these. The tsig plugin takes the key of any server block on the listener.
func agentSignature(ctx context.Context, keys []dnsname.Name) (*dns.TSIG, bool) {
	signature, verified := host.VerifiedTSIG(ctx)
	name, err := dnsname.Parse(signature.Hdr.Name)
	return &signature, verified && err == nil && slices.Contains(keys, name)
}

// agentUpdate is an UPDATE whose TSIG has been verified, on its way to the fleet's leader.
type agentUpdate struct {
	Wire   []byte `json:"wire"`
	Signed uint64 `json:"signed"`
	MAC    string `json:"mac"`

	// message spares the replica that received it the unpacking.
	message *dns.Msg
}

type updateOutcome struct {
	Result  string              `json:"result"`
	Refusal *delegation.Refusal `json:"refusal,omitempty"`
}

func failedUpdate(origin dnsname.Name, err error) updateOutcome {
	log.Errorf("Zone %s: the agent's UPDATE failed: %v", origin, err)
	return updateOutcome{"failed", delegation.Reject(dns.RcodeServerFailure, "the records cannot be stored")}
}

func applier(origin dnsname.Name, part *combiner.Zone) func(context.Context, agentUpdate) updateOutcome {
	return func(_ context.Context, update agentUpdate) updateOutcome {
		if update.message == nil {
			if update.message = new(dns.Msg); update.message.Unpack(update.Wire) != nil {
				return updateOutcome{"refused", delegation.Reject(dns.RcodeFormatError, "it cannot be passed on to the leader")}
			}
		}
		var refusal *delegation.Refusal
		switch changed, err := part.Update(update.message, &dns.TSIG{TimeSigned: update.Signed, MAC: update.MAC}); {
		case errors.Is(err, combiner.ErrReplay):
			return updateOutcome{Result: "replayed"}
		case errors.As(err, &refusal):
			return updateOutcome{"refused", refusal}
		case err != nil:
			return failedUpdate(origin, err)
		case changed:
			log.Infof("Zone %s: the agent's records have changed", origin)
			return updateOutcome{Result: "applied"}
		}
		return updateOutcome{Result: "unchanged"}
	}
}

func (h *HSync) serveUpdate(ctx context.Context, w dns.ResponseWriter, r *dns.Msg, origin dnsname.Name) (int, error) {
	part := h.combined[origin]
	outcome := updateOutcome{"unauthentic", delegation.Refuse("it is not signed with the agent's TSIG key")}
	if signature, ok := agentSignature(ctx, part.agentKeys); ok {
		ctx, cancel := context.WithTimeout(ctx, relayPatience)
		defer cancel()
		var err error
		if outcome, err = part.leader.Ask(ctx, agentUpdate{repack(r), signature.TimeSigned, signature.MAC, r}); err != nil {
			outcome = failedUpdate(origin, err)
		}
	}
	if outcome.Refusal != nil && outcome.Result != "failed" {
		h.strangers.Warningf("Zone %s: UPDATE from %s refused: %s", origin, (&request.Request{W: w}).IP(), outcome.Refusal)
	}
	combinerUpdates.WithLabelValues(origin.String(), outcome.Result).Inc()
	return dns.RcodeSuccess, w.WriteMsg(receiver.Reply(r, outcome.Refusal))
}

// repack returns an UPDATE's octets, or none. A record that came without RDATA
// would be packed with its type's empty fields.
func repack(update *dns.Msg) []byte {
	copied := *update
	copied.Extra = nil
	for _, section := range []*[]dns.RR{&copied.Answer, &copied.Ns} {
		*section = slices.Clone(*section)
		for i, record := range *section {
			if header := record.Header(); header.Rdlength == 0 {
				(*section)[i] = &dns.ANY{Hdr: *header}
			}
		}
	}
	wire, _ := copied.Pack()
	return wire
}
