package dsync

import (
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/announce"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
)

// scannerLabel goes before the target, for a scanner that cannot share it.
const scannerLabel = "scanner"

type offered struct {
	announce.Offer
	by host.Offerer
}

// derive adds what the running plugins offer, so that it cannot drift from them.
func (a *announcer) derive(block *host.Block) error {
	blocks := []*host.Block{block}
	if a.ownZone() { // the plugins stand in the parent's block
		blocks = block.Blocks()
	}
	var offers []offered
	for _, each := range blocks {
		for _, offerer := range host.Find[host.Offerer](each) {
			for _, offer := range offerer.Offers(a.written.Parent) {
				offers = append(offers, offered{offer, offerer})
			}
		}
	}
	for _, offer := range offers {
		target, err := a.targetOf(offer.Offer, offers)
		if err == nil {
			err = a.written.AddOffer(offer.Offer, target)
		}
		if err != nil {
			return err
		}
		offer.by.Announced(a.written.Parent, target)
	}
	switch {
	case a.scanTarget != dnsname.Root && !slices.ContainsFunc(offers, func(offer offered) bool { return offer.Scanner }):
		return fmt.Errorf("scan_target names the target of childscan, and there is none for %s", a.written.Parent)
	case len(offers)+len(a.written.Default)+len(a.written.Children) == 0 && a.table == "":
		return fmt.Errorf("there is nothing to announce for %s: add ddnsrecv or childscan to the server block, or `endpoint`, `child` or `table` here",
			a.written.Parent)
	}
	return nil
}

func (a *announcer) targetOf(offer announce.Offer, all []offered) (dnsname.Name, error) {
	apart := offer.Scanner && slices.ContainsFunc(all, func(other offered) bool { return !offer.SameMethods(other.Offer) })
	switch {
	case offer.Scanner && apart && a.scanTarget == a.target && a.target != dnsname.Root:
		return a.target, fmt.Errorf("%s and ddnsrecv have different bootstrap methods, so scan_target must differ from target", offer.Plugin)
	case offer.Scanner && a.scanTarget != dnsname.Root:
		return a.scanTarget, nil
	case a.target == dnsname.Root:
		return a.target, fmt.Errorf("`target NAME` is needed, to announce %s under", offer.Plugin)
	case !apart:
		return a.target, nil
	}
	name, err := a.target.Child(scannerLabel)
	if err != nil || !offer.Contacted() {
		return name, err
	}
	// The zone's author does not know of this name, so it needs addresses from here.
	details := a.written.At(name)
	if len(details.Addresses) == 0 {
		details.Addresses = slices.Clone(a.written.At(a.target).Addresses)
	}
	if len(details.Addresses) == 0 {
		details.Addresses = offer.Listens
	}
	if len(details.Addresses) == 0 {
		err = fmt.Errorf("%s and ddnsrecv have different bootstrap methods, and so need a name each: "+
			"give `scan_target NAME [ADDRESS...]`, or the addresses after `target`", offer.Plugin)
	}
	return name, err
}
