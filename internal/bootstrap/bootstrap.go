// Package bootstrap takes the keys that children offer in self-signed UPDATEs,
// and validates them (draft-ietf-dnsop-delegation-mgmt-via-ddns section 9.4.1).
//
// Anyone can make an offer, so all that one causes is bounded: writes, memory and
// queries. A look at a child starts from what the child publishes, and asks
// which of those keys were offered. So it does not matter who came first, or how
// many others there were.
package bootstrap

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/rr"
)

// What offers can cost.
const (
	// maxOffering is how many children can have offers on disk that nothing bears out.
	maxOffering = 10_000
	// maxClaims offers are remembered in memory, each for claimLife.
	maxClaims = 1 << 17
	claimLife = 10 * time.Minute

	looksPerSecond = 100
	looksAtOnce    = 32
	// rest is the pause between two looks at one child.
	rest = time.Second
	tick = 250 * time.Millisecond
)

// The rates at which offers are written to disk.
var (
	childWrites = ratelimit.Rate{Count: 10, Per: time.Minute}
	allWrites   = ratelimit.Rate{Count: 500, Per: 10 * time.Second}
)

// Config is a parent's bootstrap policy.
type Config struct {
	Methods []childkey.Method
	// The unsigned method takes UnsignedLooks looks, at least two, spread over UnsignedWait.
	UnsignedWait  time.Duration
	UnsignedLooks int
	// Vantages are recursive resolvers that must see the same KEY set.
	Vantages []netip.AddrPort
}

// DefaultConfig has no methods yet.
func DefaultConfig() Config { return Config{UnsignedWait: 72 * time.Hour, UnsignedLooks: 12} }

// Automatic reports whether any method contacts the child.
func (c Config) Automatic() bool {
	return slices.ContainsFunc(c.Methods, func(method childkey.Method) bool { return method != childkey.Manual })
}

// Desk takes the offers for one parent zone. Its fields are set before it is used.
type Desk struct {
	Config
	Keys *childkey.Registry
	// Present returns a child's delegation, or a *delegation.Refusal if it has none.
	Present func(context.Context, dnsname.Name) (delegation.Delegation, error)
	Look    func(context.Context, delegation.Delegation) Evidence
	// Decided is told of each offer that a look has settled, and Failed of each error.
	Decided func(childkey.Info)
	Failed  func(error)

	claims      *lru.Cache[[sha256.Size]byte, childkey.Offer]
	queue       *queue
	childWrites *ratelimit.Limiter[dnsname.Name]
	totalWrites *ratelimit.Limiter[bool]
}

// NewDesk returns a desk with the default policy.
func NewDesk(keys *childkey.Registry) *Desk {
	claims, _ := lru.New[[sha256.Size]byte, childkey.Offer](maxClaims) // fails only for a size below one
	return &Desk{
		Config: DefaultConfig(), Keys: keys, claims: claims, queue: newQueue(),
		childWrites: ratelimit.Of[dnsname.Name](childWrites, maxOffering), totalWrites: ratelimit.Of[bool](allWrites, 2),
	}
}

func claimKey(child dnsname.Name, key dnskey.Public) [sha256.Size]byte {
	return sha256.Sum256([]byte(store.NameKey(child) + string(key.Rdata())))
}

// Request is a self-signed UPDATE whose signature has been verified.
type Request struct {
	Child dnsname.Name
	Key   dnskey.Public
	// Replace is set if it deletes all other keys.
	Replace bool
	Source  netip.Addr
	Stream  bool
}

// Offer takes a key that is neither trusted nor retired, and returns the stage
// that it is at on disk, or a *delegation.Refusal.
func (d *Desk) Offer(ctx context.Context, request Request) (childkey.Stage, error) {
	now := d.Keys.Now().UTC()
	offer := childkey.Offer{
		At: now, From: request.Source.String(), Replace: request.Replace,
		Stage: childkey.AwaitsOperator, Reason: "this parent has manual bootstrap only", Next: now.Add(keepManual),
	}
	if !d.Automatic() {
		return offer.Stage, d.write(ctx, request, offer)
	}
	offer.Stage, offer.Reason, offer.Next = childkey.Validating, "not looked up yet", now
	err := d.write(ctx, request, offer)
	if err != nil && !errors.Is(err, errCrowded) {
		return "", err
	}
	// The disk may not have taken it, or may lose it to the next offers.
	d.claims.Add(claimKey(request.Child, request.Key), offer)
	if request.Stream {
		d.queue.push(ratelimit.SourceKey(request.Source), request.Child)
	} else {
		d.queue.push(datagrams, request.Child)
	}
	if err != nil {
		err = delegation.Refuse("too many keys are being offered to put this one on record now; " +
			"if the child publishes it, it is validated all the same").WithEDE(rr.EDEKeyNotTrusted)
	}
	return offer.Stage, err
}

var errCrowded = delegation.Refuse("too many keys are being offered (the limits are %s for a child, %s in all, and %d children); "+
	"try again later, or give the key to the parent's operator", childWrites, allWrites, maxOffering).WithEDE(dns.ExtendedErrorCodeBlocked)

func (d *Desk) write(ctx context.Context, request Request, offer childkey.Offer) error {
	if !d.childWrites.Allow(request.Child, offer.At) || !d.totalWrites.Allow(request.Stream, offer.At) {
		return errCrowded
	}
	if _, err := d.Present(ctx, request.Child); err != nil {
		return err
	}
	ring, err := d.Keys.Ring(ctx, request.Child)
	if err != nil {
		return err
	}
	offering, err := d.Keys.Offering()
	if err != nil {
		return err
	}
	if offering >= maxOffering && len(ring.In(childkey.Known, childkey.Failed)) == 0 {
		return errCrowded
	}
	_, err = d.Keys.Change(request.Child, ring.Tenure, audit.Actor{}, func(ring *childkey.Ring, _ store.Tx) error {
		ring.Offer(request.Key, offer)
		return nil
	})
	return err
}

// Run looks at children as offers come and fall due, until ctx ends.
func (d *Desk) Run(ctx context.Context) {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(func() {
		watch.Every(ctx, tick, func() {
			children, err := d.Keys.Due(maxQueuedPerSender)
			if err != nil {
				d.Failed(err)
			}
			for _, child := range children {
				d.queue.push(timer, child)
			}
		})
	})
	pace, slots := rate.NewLimiter(looksPerSecond, looksPerSecond), make(chan struct{}, looksAtOnce)
	for pace.Wait(ctx) == nil {
		slots <- struct{}{} // looks end with ctx
		child, asked, ok := d.queue.take()
		if !ok {
			<-slots
			select {
			case <-d.queue.wake:
			case <-ctx.Done():
			}
			continue
		}
		work.Go(func() {
			if err := d.visit(ctx, child, asked); err != nil && ctx.Err() == nil && !errors.Is(err, childkey.ErrTenure) {
				d.Failed(err)
			}
			<-slots
			time.AfterFunc(rest, func() { d.queue.release(child) })
		})
	}
}
