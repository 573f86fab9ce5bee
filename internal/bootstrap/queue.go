package bootstrap

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	maxQueued          = 65536
	maxQueuedPerSender = 4096
)

// The senders that are no address. All datagrams are one sender, since their
// sources can be forged.
var (
	timer     = netip.Prefix{}
	datagrams = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
)

type place struct {
	sender netip.Prefix
	child  dnsname.Name
}

// queue holds the children to look at. Senders take turns, so a flood delays
// its own sender's requests and hardly anyone else's.
type queue struct {
	wake chan struct{}

	mu     sync.Mutex
	turns  []netip.Prefix
	lines  map[netip.Prefix][]dnsname.Name
	places map[place]bool
	// wanted has the children that need a look, true if a message asked for it.
	wanted map[dnsname.Name]bool
	// busy has the children that are being looked at, or just were.
	busy map[dnsname.Name]bool
}

func newQueue() *queue {
	return &queue{
		wake: make(chan struct{}, 1), lines: map[netip.Prefix][]dnsname.Name{}, places: map[place]bool{},
		wanted: map[dnsname.Name]bool{}, busy: map[dnsname.Name]bool{},
	}
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue) push(sender netip.Prefix, child dnsname.Name) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if line := q.lines[sender]; !q.places[place{sender, child}] {
		if len(line) >= maxQueuedPerSender || len(q.places) >= maxQueued && sender != timer {
			return
		}
		if len(line) == 0 {
			q.turns = append(q.turns, sender)
		}
		q.lines[sender], q.places[place{sender, child}] = append(line, child), true
	}
	q.wanted[child] = q.wanted[child] || sender != timer
	q.signal()
}

// take returns the next child that is not busy, which it then is until release.
func (q *queue) take() (child dnsname.Name, asked, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for left := len(q.turns); left > 0 && !ok; left-- {
		sender := q.turns[0]
		line := q.lines[sender]
		for !ok {
			at := slices.IndexFunc(line, func(name dnsname.Name) bool { return !q.busy[name] })
			if at < 0 {
				break
			}
			child = line[at]
			line = slices.Delete(line, at, at+1)
			delete(q.places, place{sender, child})
			asked, ok = q.wanted[child] // one look serves every sender that waited for it
		}
		if q.turns, q.lines[sender] = q.turns[1:], line; len(line) > 0 {
			q.turns = append(q.turns, sender)
		} else {
			delete(q.lines, sender)
		}
	}
	if ok {
		delete(q.wanted, child)
		q.busy[child] = true
	}
	return child, asked, ok
}

func (q *queue) release(child dnsname.Name) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.busy, child)
	q.signal()
}
