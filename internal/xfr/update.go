package xfr

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/reach"
)

// Update sends an UPDATE (RFC 2136) once, over TCP, and returns the rcode of
// the authentic reply. After an error the primary may or may not have made it.
func (c Client) Update(ctx context.Context, primary Peer, update *dns.Msg) (rcode int, err error) {
	packed, replies, err := primary.request(update)
	if err != nil {
		return 0, err
	}
	raw, err := primary.via(c.Dialer).ExchangeRaw(ctx, reach.Configured(primary.Addr), packed, reach.Options{TCP: true})
	if err != nil {
		return 0, err
	}
	reply := &message{raw: raw}
	switch err = reply.read(); {
	case err != nil:
	case reply.tsig != nil && reply.tsig.Error != dns.RcodeSuccess:
		err = rcodeError{reply.rcode, int(reply.tsig.Error)}
	default:
		if err = replies.verify(reply, time.Now()); errors.Is(err, errUnsigned) {
			err = fmt.Errorf("%w, but %w", rcodeError{rcode: reply.rcode}, err)
		}
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", primary, err)
	}
	return reply.rcode, nil
}
