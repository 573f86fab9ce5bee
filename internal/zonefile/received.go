package zonefile

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// CheckRdata holds uncompressed RDATA from the network to the rules of a zone
// file, and returns its canonical form. It may write to octets.
func CheckRdata(rrtype uint16, octets []byte) (wire.Rdata, error) {
	layout := layouts[rrtype]
	switch {
	case len(octets) > maxRdata:
		return "", fmt.Errorf("RDATA of %d octets is over the limit of %d", len(octets), maxRdata)
	case rrtype == rr.TypeDELEG || rrtype == rr.TypeDELEGPARAM: // these have zone checks of their own
		return wire.Rdata(octets), nil
	case len(octets) == 0 && !mayBeEmpty(rrtype):
		return "", errNoRdata
	case rrtype == dns.TypeSVCB || rrtype == dns.TypeHTTPS:
		layout = svcbLayout
	}
	err := checkComplete(layout, octets)
	if err == nil && (rrtype == dns.TypeDS || rrtype == dns.TypeCDS) {
		err = checkDigest(octets[3], octets[4:])
	}
	if err != nil {
		return "", err
	}
	rdata := wire.Canonical(rrtype, octets)
	return rdata, trialPack(rrtype, rdata)
}
