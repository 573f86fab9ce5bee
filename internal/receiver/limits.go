package receiver

import (
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

// Rates bound how many messages a receiver works on. UDP and TCP are counted
// apart, so that datagrams with forged sources take nothing from connections.
type Rates struct {
	// Source is for one sender, and Child for the verified messages of one child.
	Source, Child ratelimit.Rate
	// Total is for all senders, and so caps the signatures verified and made.
	Total ratelimit.Rate
}

func defaultRates() Rates {
	return Rates{
		Source: ratelimit.Rate{Count: 200, Per: 2 * time.Second},
		Child:  ratelimit.Rate{Count: 60, Per: time.Minute},
		Total:  ratelimit.Rate{Count: 5000, Per: time.Second},
	}
}

// maxTracked is how many sources, and how many children, have a bucket.
const maxTracked = 65536

type sender struct {
	prefix netip.Prefix
	stream bool
}

type limits struct {
	once   sync.Once
	source *ratelimit.Limiter[sender]
	child  *ratelimit.Limiter[account]
	total  *ratelimit.Limiter[bool]
}

func (l *limits) init(rates Rates) {
	l.once.Do(func() {
		l.source = ratelimit.Of[sender](rates.Source, maxTracked)
		l.child = ratelimit.Of[account](rates.Child, maxTracked)
		l.total = ratelimit.Of[bool](rates.Total, 2)
	})
}

// admit returns a refusal for a message that is over a limit.
func (r *Receiver) admit(message Message, now time.Time) *delegation.Refusal {
	r.init(r.Rates)
	if !r.source.Allow(sender{ratelimit.SourceKey(message.Source), message.Stream}, now) {
		return delegation.Refuse("this address is over its rate limit of %s (the parent's option source_rate); try again later", r.Rates.Source).
			WithEDE(dns.ExtendedErrorCodeBlocked)
	}
	if !r.total.Allow(message.Stream, now) {
		return delegation.Refuse("the receiver is over its rate limit of %s (the parent's option total_rate); try again later, over TCP", r.Rates.Total).
			WithEDE(dns.ExtendedErrorCodeBlocked)
	}
	return nil
}
