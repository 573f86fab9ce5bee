package xfr

import (
	"context"
	"sync"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
)

// notifyTries is how often one version is announced to a secondary that does
// not acknowledge it (RFC 1996 section 3.6).
const notifyTries = 5

// Notifier tells a zone's secondaries of its new versions.
type Notifier struct {
	Origin      dnsname.Name
	Secondaries []Peer
	Dialer      reach.Dialer
	// SOA returns the SOA in service, or nothing while there is none.
	SOA func() []dns.RR
	Log Logger
	// Sent is called with the outcome of each message.
	Sent func(error)
}

// Run announces the zone each time that changed yields, until ctx ends. Changes
// that come while a secondary is being told make one more NOTIFY.
func (n Notifier) Run(ctx context.Context, changed <-chan struct{}) {
	var all sync.WaitGroup
	defer all.Wait()
	wakes := make([]signal, len(n.Secondaries))
	for i, secondary := range n.Secondaries {
		wakes[i] = make(signal, 1)
		all.Go(func() { n.keepTold(ctx, secondary, wakes[i]) })
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
			for _, wake := range wakes {
				wake.raise()
			}
		}
	}
}

func (n Notifier) keepTold(ctx context.Context, secondary Peer, changed signal) {
	failing := false
	for tries := notifyTries; ; {
		wait := maxInterval
		if tries < notifyTries {
			wait = minInterval << (tries - 1)
		}
		if pause(ctx, wait, changed) {
			tries = 0
		}
		if ctx.Err() != nil {
			return
		}
		soa := n.SOA()
		if tries == notifyTries || len(soa) == 0 {
			tries = notifyTries
			continue
		}
		message := new(dns.Msg).SetNotify(n.Origin.String())
		message.Answer, message.Compress = soa, true
		_, err := secondary.exchange(ctx, n.Dialer, message, false)
		if ctx.Err() != nil {
			return
		}
		n.Sent(err)
		if err != nil && !failing {
			n.Log.Warningf("Zone %s: a NOTIFY was not acknowledged by %v", n.Origin, err)
		}
		if tries, failing = tries+1, err != nil; !failing {
			tries = notifyTries
		}
		pause(ctx, spacing, nil)
	}
}
