package host

import (
	"context"
	"iter"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Stream feeds a transfer to the stock transfer plugin, which always drains it.
func Stream(batches iter.Seq[[]dns.RR]) <-chan []dns.RR {
	out := make(chan []dns.RR, 1)
	go func() {
		defer close(out)
		for batch := range batches {
			out <- batch
		}
	}()
	return out
}

// Signal wakes one worker, once however often it was raised meanwhile.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// NotifyOn has the block's transfer plugin, if there is one, tell its secondaries
// of a zone each time that changed is raised. It is for the Link stage.
func (b *Block) NotifyOn(changed Signal, origin dnsname.Name) {
	transfer, ok := b.Config.Handler("transfer").(interface{ Notify(zone string) error })
	if !ok {
		return
	}
	b.Go(func(ctx context.Context) {
		// Notify cannot be interrupted, and shutdown must not wait for it.
		sent := make(chan error, 1)
		for failing := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-changed:
			}
			go func() { sent <- transfer.Notify(origin.String()) }()
			select {
			case <-ctx.Done():
				return
			case err := <-sent:
				if err != nil && !failing {
					log.Warningf("Zone %s: %v", origin, err)
				}
				failing = err != nil
			}
		}
	})
}
