package childside

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/signalling"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/internal/validate"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

const keyAttempt = "key"

// ownKey is a SIG(0) key, and how it stands with the parent.
type ownKey struct {
	Secret  []byte `json:"secret"`
	private *dnskey.Private

	Standing tell.Standing `json:"standing,omitempty"`
	// Asked is when the parent last told, and Trusts how often a bootstrap has ended well.
	Asked  time.Time `json:"asked,omitzero"`
	Trusts int       `json:"trusts,omitempty"`
	// Need is what a key that is not trusted waits for.
	Need outcome `json:"need,omitzero"`

	// Method, Offers and NotBefore are of the bootstrap.
	Method    Method    `json:"method,omitempty"`
	Offers    int       `json:"offers,omitempty"`
	NotBefore time.Time `json:"not_before,omitzero"`
	// NoRollover is set if the parent would not take it on the word of the old key.
	NoRollover bool `json:"no_rollover,omitempty"`
}

// ReadKey reads a SIG(0) key from BIND's two files.
func ReadKey(path string) (owner dnsname.Name, key *dnskey.Private, err error) {
	owner, rrtype, key, err := dnskey.ReadPair(path)
	if err != nil {
		return owner, nil, err
	}
	if rrtype != dns.TypeKEY {
		return owner, nil, fmt.Errorf("%s is a DNSKEY; make a SIG(0) key with `zonecut keygen` or `dnssec-keygen -T KEY`", path)
	}
	return owner, key, childkey.Usable(key.Public())
}

func own(key *dnskey.Private) *ownKey { return &ownKey{Secret: key.Marshal(), private: key} }

func (k *ownKey) tag() uint16 { return k.private.Public().Tag() }

func (k *ownKey) is(key *dnskey.Private) bool { return k != nil && k.private.Public() == key.Public() }

func (k *ownKey) status(c *Child) *KeyStatus {
	if k == nil || k.private == nil {
		return nil
	}
	public := k.private.Public()
	return &KeyStatus{
		Tag: public.Tag(), Fingerprint: childkey.Fingerprint(public), Record: public.Record(c.Name, dns.TypeKEY),
		Standing: cmp.Or(k.Standing, tell.Unknown), Method: k.Method, Advice: tell.Printable(k.Need.Reason),
	}
}

func (s *state) keys() []*ownKey {
	return slices.DeleteFunc([]*ownKey{s.Key, s.NextKey}, func(key *ownKey) bool { return key == nil })
}

func (p *pass) receiver(endpoint discover.Endpoint) tell.Receiver {
	if len(p.ReceiverKeys) > 0 {
		endpoint.Keys = p.ReceiverKeys
	}
	return tell.Receiver{Endpoint: endpoint, Parent: p.parent.Parent, Child: p.Name, Dialer: p.Resolver.Dialer(), Now: p.Now}
}

func (p *pass) generate() (*ownKey, error) {
	for {
		key, err := dnskey.Generate(p.Algorithm, dnskey.FlagsHost)
		if err != nil {
			return nil, fmt.Errorf("cannot make a key: %w", err)
		}
		if !slices.ContainsFunc(p.state.keys(), func(k *ownKey) bool { return k.tag() == key.Public().Tag() }) {
			return own(key), nil
		}
	}
}

func (p *pass) startRoll() (err error) {
	s := &p.state
	switch {
	case p.Key != nil:
		return errors.New("the key comes from the operator's files; name the new key's files in their place, and it is rolled to")
	case s.Key == nil:
		return errors.New("there is no key to roll: one is made when the parent is seen to take UPDATEs")
	case s.NextKey != nil && s.NextKey.Standing != tell.Barred, s.Retired != nil:
		return errors.New("a rollover is under way")
	}
	s.NextKey, err = p.generate()
	return err
}

// haveKey makes the first key, and follows the operator's files.
func (p *pass) haveKey() (err error) {
	s := &p.state
	switch {
	case p.Key == nil && s.Key == nil:
		s.Key, err = p.generate()
	case p.Key == nil:
	case s.Key == nil:
		s.Key = own(p.Key)
	case s.Key.is(p.Key):
		s.NextKey = nil
	case !s.NextKey.is(p.Key):
		s.NextKey = own(p.Key)
	}
	return err
}

// tendKey gets the child a key that the parent trusts, ahead of any need: a
// bootstrap takes servers that work, and a change may be wanted because they do not.
func (p *pass) tendKey() {
	endpoint, offered := p.offer.For(rr.SchemeUpdate, dns.TypeANY, dns.TypeCSYNC, dns.TypeNS, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeDS)
	if !offered || p.DryRun || !slices.Contains(p.Ways, ByUpdate) {
		return
	}
	if err := p.haveKey(); err != nil {
		p.note("%v", err)
		return
	}
	s, r := &p.state, p.receiver(endpoint)
	settled := func() bool { return s.Key.Standing.Usable() && s.NextKey == nil && s.Retired == nil }
	// An UPDATE shows the standing as well as an inquiry does.
	if settled() && (p.Now().Before(s.Key.Asked.Add(p.Interval/2)) || len(p.status.Changes) > 0 && !s.Key.Asked.IsZero()) {
		return
	}
	result := p.try(keyAttempt, endpoint.String(), func(tries int) (outcome, time.Duration) {
		if err := p.advanceKeys(r); err != nil {
			return outcome{Phase: Failing, Reason: err.Error()}, p.backoff(tries)
		}
		return outcome{}, 0
	})
	if result.Phase == Failing {
		if p.note("key: %s", result.Reason); !s.Key.Standing.Usable() {
			s.Key.Need = result
		}
		return
	}
	if delete(s.Attempts, keyAttempt); !settled() {
		p.wakeAt(p.Now().Add(p.pause(cmp.Or(cmp.Or(s.NextKey, s.Key).Need.Phase, Waiting))))
	}
}

func (p *pass) ask(r tell.Receiver, key *ownKey) (text string, err error) {
	standing, text, err := r.Ask(p.ctx, key.private)
	if err != nil {
		return "", err
	}
	if standing == tell.Untold && key.Standing == tell.Unknown { // as its last UPDATE has shown
		return text, nil
	}
	if standing == tell.Trusted && key.Standing != tell.Trusted {
		p.did("the parent trusts key %d", key.tag())
		key.Trusts, key.Offers, key.NotBefore = key.Trusts+min(key.Offers, 1), 0, time.Time{}
	}
	if key.Standing, key.Asked = standing, p.Now(); standing.Usable() {
		key.Need = outcome{}
	}
	return text, nil
}

// advanceKeys asks how the keys stand, and takes the next step of a bootstrap or
// a rollover. A key is given up only once its successor is trusted.
func (p *pass) advanceKeys(r tell.Receiver) error {
	s := &p.state
	text, err := p.ask(r, s.Key)
	if err == nil && s.Key.Standing == tell.Barred && s.NextKey == nil && p.Key == nil {
		s.Key.Need = outcome{Phase: Waiting, Reason: "the parent has barred it, so a new key takes its place"}
		if s.NextKey, err = p.generate(); err == nil {
			err = p.save()
		}
	}
	if err == nil && s.NextKey != nil {
		text, err = p.introduce(r)
	}
	if err != nil {
		return err
	}
	if key := cmp.Or(s.NextKey, s.Key); !key.Standing.Usable() || key == s.NextKey {
		return p.bootstrap(r, key, text)
	}
	if s.Retired == nil {
		return nil
	}
	if err := p.save(); err != nil {
		return err
	}
	reply, err := r.Send(p.ctx, r.DeleteKey(*s.Retired), s.Key.private)
	if err != nil {
		return err
	}
	p.did("asked %s to delete the old key %d: %s", r.Target, s.Retired.Tag(), reply)
	if reaction, _ := tell.React(reply); reaction == tell.Retry || reaction == tell.MendKey {
		return fmt.Errorf("the old key is not deleted yet: %s", reply)
	}
	s.Retired = nil
	return nil
}

// introduce has the old key vouch for the next (section 9.6), and changes over once that is trusted.
func (p *pass) introduce(r tell.Receiver) (text string, err error) {
	s := &p.state
	old, next := s.Key, s.NextKey
	if text, err = p.ask(r, next); err != nil {
		return "", err
	}
	if next.Standing != tell.Trusted && next.Standing != tell.Barred && next.Offers == 0 && old.Standing.Usable() && !next.NoRollover {
		reply, err := r.Send(p.ctx, r.AddKey(next.private.Public()), old.private)
		if err != nil {
			return "", err
		}
		p.did("asked %s to add key %d under key %d: %s", r.Target, next.tag(), old.tag(), reply)
		reaction, _ := tell.React(reply)
		if reaction == tell.Retry {
			return "", fmt.Errorf("the new key is not added yet: %s", reply)
		}
		if next.NoRollover = reaction != tell.Accepted; !next.NoRollover {
			next.Standing = ""
			if text, err = p.ask(r, next); err != nil {
				return "", err
			}
		}
	}
	if next.Standing == tell.Trusted || next.Standing == tell.Untold && !next.NoRollover && old.Standing.Usable() {
		retired := old.private.Public()
		s.Key, s.NextKey, s.Retired = next, nil, &retired
	}
	return text, nil
}

// bootstrap publishes a key, and offers it when that can help (section 9.4.1).
// Text is what the parent last said of it.
func (p *pass) bootstrap(r tell.Receiver, key *ownKey, text string) error {
	if key.Standing == tell.Barred {
		key.Need = outcome{Phase: Blocked, Reason: "the parent has barred it, and it must be replaced: " + text}
		return nil
	}
	facts, unshown, err := p.keyFacts(r.Bootstrap, key)
	if err != nil {
		return err
	}
	method := chooseMethod(r.Bootstrap, facts)
	onRecord := key.Standing == tell.Pending || key.Standing == tell.Manual
	if stronger := method.strength() > key.Method.strength(); stronger || method != "" && !onRecord && !p.Now().Before(key.NotBefore) {
		key.Offers++
		key.NotBefore = p.Now().Add(p.backoff(key.Offers))
		reply, err := r.Send(p.ctx, r.OfferKey(key.private.Public()), key.private)
		if err != nil {
			return err
		}
		p.did("offered %s key %d, for %s bootstrap: %s", r.Target, key.tag(), method, reply)
		switch reaction, standing := tell.React(reply); {
		case reaction == tell.MendKey:
			key.Standing = standing
		case reaction != tell.Accepted:
			return fmt.Errorf("the parent has not taken the key: %s", reply)
		case reply.EDE == rr.EDEManualBootstrap:
			key.Standing = tell.Manual
		default:
			key.Standing = tell.Pending
		}
		key.Method, text = method, reply.Text
	}
	key.Need = p.need(r.Bootstrap, key, facts, unshown, text)
	return nil
}

func (p *pass) keyFacts(advertised []string, key *ownKey) (facts keyFacts, unshown string, err error) {
	rdata, hosts := key.private.Public().Rdata(), outsideHosts(p.held)
	facts = keyFacts{secure: !p.held.DS().Empty(), outside: len(hosts) > 0}
	automatic := facts.automatic(advertised)
	if len(automatic) == 0 {
		return facts, "", nil
	}
	if p.state.PublishKey = p.writable(); p.state.PublishKey {
		if err := p.save(); err != nil {
			return facts, "", err
		}
		if err := p.publish(); err != nil {
			return facts, "", err
		}
	}
	if facts.inZone = p.state.PublishKey || slices.Contains(p.wish.KEY.Rdata, rdata); !facts.inZone {
		return facts, "", nil
	}
	published := expectation{name: p.Name, rrtype: dns.TypeKEY, rdata: []wire.Rdata{rdata}, among: true}
	unshown = cmp.Or(p.survey(check{servers: p.held, expect: []expectation{published}, lenient: true}))
	facts.shown = unshown == ""
	facts.signalled = facts.shown && automatic[0] == AtNS
	for i := 0; facts.signalled && i < len(hosts); i++ {
		var found resolver.Answer
		name, err := signalling.Name(signalling.Key, p.Name, hosts[i])
		if err == nil {
			found, err = p.Resolver.Lookup(p.ctx, name, dns.TypeKEY, resolver.Options{Freshness: resolver.FreshAnswer})
		}
		facts.signalled = err == nil && found.State == validate.Secure && slices.Contains(found.Rdata, rdata)
	}
	return facts, unshown, nil
}

// need says what a key waits for, and what a person could do for it.
func (p *pass) need(advertised []string, key *ownKey, facts keyFacts, unshown, text string) outcome {
	public, automatic := key.private.Public(), facts.automatic(advertised)
	if text != "" {
		text = " (" + text + ")"
	}
	var remedies []string
	switch {
	case unshown != "":
		return outcome{Phase: Waiting, Reason: "its KEY is in the zone, but " + unshown}
	case key.Standing == tell.Pending && key.Method != Manual:
		return outcome{Phase: Waiting, Reason: "the parent is validating it" + text}
	case len(automatic) == 0:
	case !facts.inZone:
		remedies = append(remedies, "add this record to the zone: "+public.Record(p.Name, dns.TypeKEY))
	case automatic[0] == AtNS && !facts.signalled:
		remedies = append(remedies, fmt.Sprintf("have the operator of each name server outside the zone publish the KEY, signed, at %s.%s_signal under its name",
			signalling.Key, p.Name))
	case key.Standing == tell.Failed:
		remedies = append(remedies, "mend what failed its validation, and it is offered again")
	}
	if offers(advertised, Manual) || len(remedies) == 0 {
		remedies = append(remedies, "have the parent's operator trust the key with the fingerprint "+childkey.Fingerprint(public))
	}
	return outcome{Phase: Blocked, Reason: strings.Join(remedies, "; or ") + text}
}
