package scanner

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
)

// relayPatience leaves a reply the time to arrive before its sender tries again.
const relayPatience = 3 * time.Second

// Notification is a well-formed NOTIFY, within its source's rate.
type Notification struct {
	Child  dnsname.Name `json:"child"`
	Kind   Kind         `json:"kind"`
	Agent  dnsname.Name `json:"agent"`
	Source netip.Addr   `json:"source"`
}

// Receipt is what became of a Notification. Refusal is nil unless Reception leaves the cause open.
type Receipt struct {
	Reception Reception           `json:"reception"`
	Refusal   *delegation.Refusal `json:"refusal,omitempty"`
}

// deliver has the fleet's leader take a notification.
func (s *Scanner) deliver(ctx context.Context, n Notification, stream bool) Receipt {
	if s.Relay == nil {
		return s.Take(ctx, n)
	}
	ctx, cancel := context.WithTimeout(ctx, relayPatience)
	defer cancel()
	receipt, err := s.Relay.AskForStranger(ctx, fleet.Stranger{Source: n.Source, Stream: stream}, n)
	switch {
	case errors.Is(err, fleet.ErrBusy):
		return Receipt{QueueFull, &delegation.Refusal{EDE: dns.ExtendedErrorCodeBlocked, Reason: "rate limited: " + err.Error()}}
	case err != nil:
		return Receipt{Unavailable, delegation.Reject(dns.RcodeServerFailure, "this server cannot reach the scanner of %s now", s.Origin()).
			WithEDE(dns.ExtendedErrorCodeNotReady)}
	}
	return receipt
}
