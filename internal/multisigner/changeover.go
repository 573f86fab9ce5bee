package multisigner

import (
	"slices"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Changeover is how far a provider that serves another signer's zone is from
// serving its own. The zero value says that nothing stands in the way.
type Changeover string

// The stages at which caches could not validate the provider's own signatures.
const (
	// Withheld is for as long as no name server has its signer's zone.
	Withheld Changeover = "withheld"
	// Early is once one has.
	Early Changeover = "early"
)

// ownKeys returns the signer's keys, unless its zone is just a copy of a peer's.
func (v *view) ownKeys() []OwnKey {
	return slices.DeleteFunc(slices.Clone(v.Signer.Keys), func(key OwnKey) bool { return v.peerOffers(key.Public) })
}

func (v *view) peerOffers(key dnskey.Public) bool {
	for from, offer := range v.offers {
		if from != v.Self && (slices.Contains(offer.DS, key) || slices.Contains(offer.Keys, key)) {
			return true
		}
	}
	return false
}

// signerIsFit reports whether all caches can validate the signer's zone.
func (v *view) signerIsFit() bool {
	if !v.settled(Claim{Kind: anchored}) {
		return false
	}
	own, parent := v.ownKeys(), v.Survey.Parent[0]
	return slices.ContainsFunc(own, func(key OwnKey) bool { return key.SignsKeys && (len(parent.DS) == 0 || v.namesKey(parent, key.Public)) }) &&
		!slices.ContainsFunc(own, func(key OwnKey) bool { return key.SignsData && !v.settled(Claim{Kind: published, Key: key.Public}) })
}

// outlets returns the servers in use that may come to serve the signer's zone:
// this provider's, or anyone's if it has none.
func (v *view) outlets() []dnsname.Name {
	if len(v.Hosts) == 0 {
		return v.Used.Hosts()
	}
	return v.Used.from(v.Self).Hosts()
}

// sortOutlets tells those that serve the signer's zone from those that serve a peer's.
func (v *view) sortOutlets() (changed, borrowing []dnsname.Name) {
	own := v.ownKeys()
	isOwn := func(key dnskey.Public) bool {
		return slices.ContainsFunc(own, func(k OwnKey) bool { return k.Public == key })
	}
	for _, host := range v.outlets() {
		for _, apex := range v.Survey.Hosts[host].Apexes {
			if slices.ContainsFunc(apex.KeySigners, isOwn) {
				changed = append(changed, host)
			} else if slices.ContainsFunc(apex.KeySigners, v.peerOffers) {
				borrowing = append(borrowing, host)
			}
		}
	}
	return sorted(changed), sorted(borrowing)
}

func (v *view) watchChangeover() {
	silent := func(host dnsname.Name) bool { return !v.answers(host) }
	switch changed, borrowing := v.sortOutlets(); {
	case len(v.outlets()) == 0 || v.signerIsFit() || !slices.ContainsFunc(v.ownKeys(), func(key OwnKey) bool { return key.SignsKeys }):
		v.Changeover = ""
	case len(changed) > 0:
		if v.Changeover != "" {
			v.Changeover = Early
		}
	case len(borrowing) > 0 && v.parentKnown() && !slices.ContainsFunc(v.outlets(), silent): // a silent one may depend on the signer
		v.Changeover = Withheld
	}
}

// mayChangeOver returns the servers that still serve another signer's
// zone, once this one's is fit for them.
func (v *view) mayChangeOver() []dnsname.Name {
	if !v.signerIsFit() {
		return nil
	}
	changed, borrowing := v.sortOutlets()
	if len(v.Hosts) == 0 && len(changed) > 0 { // the rest may be meant to stay as they are
		return nil
	}
	return borrowing
}

// startsSigning reports whether the provider is to sign, and its zone may not be served yet.
func (v *view) startsSigning() bool {
	self, _ := v.Roster.Find(v.Self)
	return self.On && self.Signs && v.Changeover != ""
}
