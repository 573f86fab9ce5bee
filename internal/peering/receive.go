package peering

import (
	"github.com/zonecut/zonecut/rr"
)

// Each source has so many requests a second looked at, and twice that at once.
const (
	sourceRate = 200
	maxSources = 4096
)

// authenticate returns the peer that a request is from, or nil. The claim in the
// request only chooses whose records proves is given. Without a claim, as in the
// draft's bare messages, it is given those of each agent of the zone.
func (n *Node) authenticate(r request, proves func(*contact) bool) *peer {
	n.mu.Lock()
	candidates := n.zones[r.zone]
	if r.From != "" {
		candidates = nil
		if p := n.peers[r.From]; p != nil {
			candidates = []*peer{p}
		}
	}
	contacts := make([]*contact, len(candidates))
	for i, p := range candidates {
		contacts[i] = p.contact
	}
	n.mu.Unlock()

	for i, p := range candidates {
		if contacts[i] != nil && proves(contacts[i]) {
			return p
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range candidates {
		p.knocked, p.doubted = true, true
		p.wake()
	}
	return nil
}

// judge decides on an authentic request. The caller holds the node's lock.
func (n *Node) judge(p *peer, r request) verdict {
	bare := r.From == "" && r.operation != rr.OperationSync
	_, known := operationNames[r.operation]
	switch {
	case !known:
		return unsupported
	case n.peers[p.identity] != p, !bare && (r.From != p.identity || r.To != n.config.Identity):
		return refused
	case r.operation != rr.OperationSync && len(r.Items) > 0, r.Sequence > maxSequence:
		return malformed
	case r.operation == rr.OperationHello && p.links[r.zone] == nil:
		return refused
	case r.operation == rr.OperationHello, bare:
		return accepted
	case r.Session != p.session || r.Sequence <= p.accepted:
		return stale
	}
	return accepted
}

// receive acts on an authentic request.
func (n *Node) receive(p *peer, r request) reply {
	p.receiving.Lock()
	defer p.receiving.Unlock()

	n.mu.Lock()
	answer := reply{verdict: n.judge(p, r), offers: n.offers, body: body{From: n.config.Identity, To: p.identity}}
	if answer.verdict == accepted || answer.verdict == stale {
		answer.Session, answer.Sequence = p.session, p.accepted
		p.knocked = true
		defer p.wake()
	}
	// A HELLO or a bare HEARTBEAT may be a replay, so nothing in it is believed.
	if answer.verdict != accepted || r.operation == rr.OperationHello || r.From == "" {
		n.mu.Unlock()
		return answer
	}
	p.accepted = r.Sequence
	news := p.offer(r.offers)
	var deliveries []item
	for i, each := range r.Items {
		l := p.links[each.Zone]
		if l == nil {
			answer.Refused = append(answer.Refused, i)
			continue
		}
		// Before it is first heard, a refusal may be on its way back.
		if l.refused || !l.heard && l.due() || each.Ask && l.payload != nil {
			l.version++
		}
		if l.heard = true; each.Payload != nil {
			l.received = true
			deliveries = append(deliveries, each)
		}
	}
	n.mu.Unlock()

	if news {
		n.changed()
	}
	for _, each := range deliveries {
		if n.config.Receive != nil {
			n.config.Receive(p.identity, each.Zone, each.Payload)
		}
	}
	return answer
}
