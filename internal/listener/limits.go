package listener

import "time"

// Limits bounds what the network can make a Listener hold. A field that is not
// positive takes its default.
type Limits struct {
	// MaxMessage is the size of the largest request, in octets. A larger one
	// gets REFUSED.
	MaxMessage int
	// MaxConnections and MaxConnectionsPerSource bound the open connections. At
	// either limit the longest idle one makes room for a new one. A source is
	// an IPv4 address or an IPv6 /56.
	MaxConnections, MaxConnectionsPerSource int
	// MaxInFlight bounds the handlers that run at once. UDP and TCP have half
	// each, and at least one. Beyond that a datagram is dropped, and a message
	// on a connection waits for its turn.
	MaxInFlight int
	// IdleTimeout ends a connection on which no handler has run for so long,
	// however many octets trickle in, or whose client does not take a reply.
	IdleTimeout time.Duration
}

// DefaultLimits has room for an UPDATE with several ML-DSA keys and a signature.
func DefaultLimits() Limits {
	return Limits{
		MaxMessage:              16 << 10,
		MaxConnections:          1024,
		MaxConnectionsPerSource: 64,
		MaxInFlight:             256,
		IdleTimeout:             10 * time.Second,
	}
}

func (l Limits) withDefaults() Limits {
	defaults := DefaultLimits()
	return Limits{
		MaxMessage:              positiveOr(l.MaxMessage, defaults.MaxMessage),
		MaxConnections:          positiveOr(l.MaxConnections, defaults.MaxConnections),
		MaxConnectionsPerSource: positiveOr(l.MaxConnectionsPerSource, defaults.MaxConnectionsPerSource),
		MaxInFlight:             positiveOr(l.MaxInFlight, defaults.MaxInFlight),
		IdleTimeout:             positiveOr(l.IdleTimeout, defaults.IdleTimeout),
	}
}

func positiveOr[T int | time.Duration](value, fallback T) T {
	if value > 0 {
		return value
	}
	return fallback
}

// slots is a semaphore whose waiters are served in order.
type slots chan struct{}

// resized returns s if it has that size. Otherwise those who hold a slot of s
// give it back there, and do not count against the new size.
func (s slots) resized(size int) slots {
	if size = max(1, size); cap(s) != size {
		return make(slots, size)
	}
	return s
}

func (s slots) release() { <-s }

// DropReason says why a message or a connection was not served. Its values suit
// a metric's label.
type DropReason string

// The reasons for which something is dropped.
const (
	DropShort       DropReason = "short"       // less than a header
	DropResponse    DropReason = "response"    // QR is set
	DropOversized   DropReason = "oversized"   // over MaxMessage
	DropNoHandler   DropReason = "no_handler"  // no handler is set
	DropBusy        DropReason = "busy"        // over MaxInFlight
	DropEvicted     DropReason = "evicted"     // an idle connection made room
	DropConnections DropReason = "connections" // no idle connection could make room
	DropHandshake   DropReason = "handshake"   // TLS failed
	DropPanic       DropReason = "panic"       // the handler panicked
	DropUnsent      DropReason = "unsent"      // the reply could not be written
)
