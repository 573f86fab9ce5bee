package peering

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

const (
	// exchangeTime bounds one request to one address.
	exchangeTime = 10 * time.Second
	// missedBeats is how many heartbeats' time without an answer ends OPERATIONAL.
	missedBeats = 3
	// firstRetry doubles with each failure, up to the heartbeat.
	firstRetry = 250 * time.Millisecond
	// knockGap is the least time between tries that a peer's name in a message can cause.
	knockGap = time.Second
	// gather lets the payloads of many zones share a message. It also bounds the
	// requests that a peer can draw by asking for everything again.
	gather = 20 * time.Millisecond
	// maxAPIRest is for how many heartbeats at most a failing API is left alone.
	maxAPIRest = 16
)

// caller is the one goroutine that sends to a peer, so requests leave in order.
type caller struct {
	node *Node
	peer *peer

	contact  *contact
	lookedUp time.Time
	api      *apiClient
	// apiRest is how long the API is left alone after its last failure, until apiBack.
	apiRest    time.Duration
	apiBack    time.Time
	apiProblem error

	// greeted is set from an accepted HELLO until the peer stops being operational.
	greeted  bool
	hellos   int
	session  string
	sequence uint64
	answered time.Time
}

func (c *caller) run(ctx context.Context) {
	defer c.setContact(nil)
	heartbeat := c.node.config.Heartbeat
	for retry := firstRetry; ctx.Err() == nil; {
		busy, err := c.step(ctx)
		if ctx.Err() != nil {
			return
		}
		c.report(err)
		if err != nil {
			c.backOff(ctx, min(retry, heartbeat))
			retry = min(2*retry, heartbeat)
			continue
		}
		if !busy {
			retry = firstRetry
			sleep(ctx, min(time.Until(c.answered.Add(heartbeat)), time.Until(c.contact.expires)), c.peer.woken)
		}
		sleep(ctx, gather, nil)
	}
}

// sleep reports whether it was woken.
func sleep(ctx context.Context, duration time.Duration, woken <-chan struct{}) bool {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-woken:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

// backOff waits, but not long if the peer shows signs of life.
func (c *caller) backOff(ctx context.Context, duration time.Duration) {
	end := time.Now().Add(duration)
	sleep(ctx, min(duration, knockGap), nil)
	for !c.take(&c.peer.knocked) && sleep(ctx, time.Until(end), c.peer.woken) {
		continue
	}
}

// take reads and clears one of the peer's flags.
func (c *caller) take(flag *bool) (was bool) {
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	was, *flag = *flag, false
	return was
}

// step sends what is due, if anything is, and reports whether more may be.
func (c *caller) step(ctx context.Context) (busy bool, err error) {
	if err := c.locate(ctx); err != nil {
		return false, err
	}
	r, via, sent := c.next()
	if r.operation == 0 {
		return false, nil
	}
	answer, via, err := c.exchange(ctx, r, via)
	if err == nil {
		err = c.conclude(r, sent, answer, via)
	}
	if err != nil {
		c.node.mu.Lock()
		c.peer.doubted = true // it may have moved, or changed its keys
		c.node.mu.Unlock()
	}
	return true, err
}

// locate keeps the peer's records current. They are never used after they have
// expired and could not be had again.
func (c *caller) locate(ctx context.Context) error {
	valid := c.contact != nil && time.Now().Before(c.contact.expires)
	if valid && (time.Since(c.lookedUp) < min(c.node.config.Heartbeat, 5*knockGap) || !c.take(&c.peer.doubted)) {
		return nil
	}
	found, err := locate(ctx, c.node.config.Resolver, c.peer.identity, c.node.config.API.Port != 0)
	c.lookedUp = time.Now()
	if valid && err != nil && !errors.Is(err, errAbsent) {
		return nil
	}
	c.setContact(found)
	return err
}

func (c *caller) setContact(found *contact) {
	if c.api != nil && (found == nil || !found.api.equal(c.contact.api)) {
		c.api.close()
		c.api, c.apiBack = nil, time.Time{}
	}
	c.contact = found
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	c.peer.contact = found
}

// dispatch is the version of a link that an item stands for.
type dispatch struct {
	link    *link
	version uint64
}

// next returns the request that is due, or one without an operation.
func (c *caller) next() (r request, via Transport, sent []dispatch) {
	n, p := c.node, c.peer
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(p.links) == 0 {
		c.answered = time.Now() // it is about to be stopped
		return r, via, nil
	}
	r.offers, r.From, r.To = n.offers, n.config.Identity, p.identity
	if !c.greeted {
		r.operation, r.zone = rr.OperationHello, c.helloZone()
		return r, API, nil
	}
	beat := time.Since(c.answered) >= n.config.Heartbeat
	room := maxBatch
	for zone, l := range p.links {
		// A peer without a session knows only the draft's two operations.
		if !l.due() || c.session == "" {
			continue
		}
		agreement, _ := n.agreed(zone)
		if len(sent) == 0 {
			r.operation, r.zone, via = rr.OperationSync, zone, agreement.Transport
		}
		each := item{Zone: zone, Payload: l.payload, Ask: !l.received}
		if agreement.Transport != via {
			continue
		}
		if room -= each.size(); room < 0 {
			break
		}
		r.Items, sent = append(r.Items, each), append(sent, dispatch{l, l.version})
	}
	if len(sent) > 0 || !beat {
		return r, via, sent
	}
	r.operation, r.zone, via = rr.OperationHeartbeat, c.helloZone(), DNS
	for zone := range p.links {
		if agreement, _ := n.agreed(zone); agreement.Transport == API {
			return r, API, nil
		}
	}
	return r, via, nil
}

// helloZone takes turns among the zones that the peer has named, or else among
// all, since it refuses those that it does not know.
func (c *caller) helloZone() dnsname.Name {
	zones := slices.Sorted(maps.Keys(c.peer.links))
	heard := slices.DeleteFunc(slices.Clone(zones), func(zone dnsname.Name) bool { return !c.peer.links[zone].heard })
	if c.hellos++; len(heard) > 0 && (c.greeted || c.hellos%2 == 0) {
		zones = heard
	}
	return zones[c.hellos/2%len(zones)]
}

// exchange sends a request, over DNS if the API fails (section 8.3.2.1). Its reply is authentic.
func (c *caller) exchange(ctx context.Context, r request, via Transport) (answer reply, _ Transport, err error) {
	if via != API || c.node.config.API.Port == 0 || c.contact.api == nil || time.Now().Before(c.apiBack) {
		answer, err = c.over(ctx, DNS, r)
		return answer, DNS, err
	}
	answer, apiErr := c.over(ctx, API, r)
	if apiErr == nil && (answer.verdict == accepted || answer.verdict == stale) {
		c.apiRest, c.apiProblem = 0, nil
		return answer, API, nil
	}
	if apiErr == nil {
		apiErr = fmt.Errorf("the request is %s there", answer.verdict)
	}
	if answer, err = c.over(ctx, DNS, r); err == nil && answer.verdict != refused {
		heartbeat := c.node.config.Heartbeat
		c.apiRest = min(max(2*c.apiRest, heartbeat), maxAPIRest*heartbeat)
		c.apiBack, c.apiProblem = time.Now().Add(c.apiRest), apiErr
		c.node.mu.Lock()
		c.peer.doubted = true
		c.node.mu.Unlock()
	}
	return answer, DNS, err
}

// over numbers a request and sends it over one transport.
func (c *caller) over(ctx context.Context, via Transport, r request) (answer reply, err error) {
	r.Nonce = rand.Text()
	before := c.sequence
	if r.operation != rr.OperationHello {
		// By the clock, a request that an earlier run left on the way is older than this one.
		c.sequence = max(c.sequence+1, uint64(time.Now().UnixMicro()))
		r.Session, r.Sequence = c.session, c.sequence
	}
	event := Event{Sent: true, Transport: via, Operation: operationName(r.operation)}
	if via == DNS {
		answer, event.Octets, err = c.node.callDNS(ctx, c.contact, r)
	} else {
		if c.api == nil {
			c.api = c.node.newAPIClient(c.contact.api)
		}
		answer, event.Octets, err = c.api.call(ctx, r)
	}
	switch {
	case err != nil:
	case answer.From != "" && (answer.From != r.To || answer.To != r.From):
		err = fmt.Errorf("the reply is from %s to %s", answer.From, answer.To)
	case answer.Sequence >= maxSequence:
		err = errors.New("the reply's sequence number is out of range")
	case answer.verdict == accepted || answer.verdict == stale:
		c.follow(answer, before)
	}
	if err != nil {
		answer = reply{verdict: failed}
	}
	event.Result = string(answer.verdict)
	c.node.count(event)
	return answer, err
}

// follow has everything sent again if the peer has restarted, or has heard from
// another run of this agent.
func (c *caller) follow(answer reply, sentBefore uint64) {
	if answer.Session == c.session && answer.Sequence <= sentBefore {
		return
	}
	if answer.Session != c.session {
		c.sequence = min(c.sequence, uint64(time.Now().UnixMicro()))
	}
	c.session, c.sequence = answer.Session, max(c.sequence, answer.Sequence)
	c.node.mu.Lock()
	defer c.node.mu.Unlock()
	for _, l := range c.peer.links {
		l.version++
	}
}

// conclude takes in an authentic reply.
func (c *caller) conclude(r request, sent []dispatch, answer reply, via Transport) error {
	switch answer.verdict {
	case accepted:
	case stale:
		return errors.New("it has begun a new session")
	case refused:
		c.greeted = false
		return fmt.Errorf("it refuses: it does not know %s, or this agent's part in it, yet", r.zone)
	default:
		return fmt.Errorf("it finds the %s request %s", operationName(r.operation), answer.verdict)
	}
	c.greeted, c.answered = true, time.Now()
	c.node.mu.Lock()
	for _, each := range sent {
		each.link.acknowledged, each.link.refused = each.version, false
	}
	for _, at := range answer.Refused {
		if 0 <= at && at < len(sent) {
			sent[at].link.refused = true
		}
	}
	c.peer.status.Transport, c.peer.status.LastContact = via, c.answered
	news := c.peer.offer(answer.offers)
	c.node.mu.Unlock()
	if news {
		c.node.changed()
	}
	return nil
}

// report brings the peer's status up to date after a step.
func (c *caller) report(err error) {
	if c.contact == nil || err != nil && time.Since(c.answered) >= missedBeats*c.node.config.Heartbeat {
		c.greeted = false
	}
	state, problem := Known, ""
	switch {
	case c.contact == nil:
		state = Needed
	case c.greeted:
		state = Operational
	}
	switch {
	case err != nil:
		problem = err.Error()
	case c.session == "":
		problem = "it knows HELLO and HEARTBEAT only"
	case c.contact.apiProblem != nil:
		problem = "its API cannot be used: " + c.contact.apiProblem.Error()
	case c.contact.api != nil && c.apiProblem != nil:
		problem = "its API fails, so DNS is in use: " + c.apiProblem.Error()
	}
	c.node.mu.Lock()
	status := &c.peer.status
	old := *status
	status.State, status.Problem = state, problem
	c.node.mu.Unlock()

	switch log := c.node.config.Log; {
	case log == nil:
	case problem != "" && (old.Problem == "" || old.State != state):
		log.Warningf("Peer %s is %s: %s", c.peer.identity, state, problem)
	case old.State != state:
		log.Infof("Peer %s is %s", c.peer.identity, state)
	}
	if old.State != state {
		c.node.changed()
	}
}
