package delegation

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/rr"
)

// checkRecord says why a record may not be added to a delegation, or returns nil.
func checkRecord(z Zone, owner dnsname.Name, rrtype uint16, rdata wire.Rdata) error {
	switch rrtype {
	case dns.TypeNS:
		return checkNS(z, rdata)
	case dns.TypeDS:
		return CheckDS(rdata)
	case rr.TypeDELEG:
		return checkDELEG(owner, rdata)
	}
	addr, ok := netip.AddrFromSlice([]byte(rdata))
	if !ok || addr.Is4() != (rrtype == dns.TypeA) {
		return errors.New("the address is malformed")
	}
	return checkAddress(addr)
}

func checkAddress(addr netip.Addr) error {
	if addr.IsUnspecified() || addr.IsMulticast() || addr.Is4In6() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}) {
		return fmt.Errorf("%s cannot be the address of a name server", addr)
	}
	return nil
}

func checkNS(z Zone, rdata wire.Rdata) error {
	host, _, err := dnsname.FromWire(string(rdata))
	if err != nil {
		return err
	}
	// BIND will not load a primary zone that has such a name server.
	if host == dnsname.Root || !isHostName(host) {
		return fmt.Errorf("%s is not a host name", host)
	}
	if _, delegated := cutAt(z, host); host.Within(z.Origin()) && !delegated && len(addressesOf(z.Node(host))) == 0 {
		return fmt.Errorf("%s is in the zone %s, and has no address there", host, z.Origin())
	}
	return nil
}

func isHostName(name dnsname.Name) bool {
	for ; name != dnsname.Root; name = name.Parent() {
		label := name.Label()
		if strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" || label[0] == '-' || label[len(label)-1] == '-' {
			return false
		}
	}
	return true
}

// The algorithms and digests that a new DS may have: those that IANA's
// registries allow for signing and for delegation.
var (
	dsAlgorithms = []uint8{
		dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448,
		17 /* SM2SM3 */, rr.AlgorithmMLDSA44, 23, /* ECC-GOST12 */
	}
	digestLengths = map[uint8]int{dns.SHA256: 32, dns.SHA384: 48, 5 /* GOST R 34.11-2012 */ : 32, 6 /* SM3 */ : 32}
)

// CheckDS says why a DS record may not be published, or returns nil.
func CheckDS(rdata wire.Rdata) error {
	const fixed = 4
	if len(rdata) < fixed {
		return errors.New("the record is cut short")
	}
	algorithm, digestType, length := rdata[2], rdata[3], len(rdata)-fixed
	wanted, known := digestLengths[digestType]
	switch {
	case algorithm == 0:
		return errors.New("algorithm 0 is a signal in CDS only; to go unsigned, delete the DS RRset")
	case !slices.Contains(dsAlgorithms, algorithm):
		return fmt.Errorf("algorithm %d is unassigned or deprecated", algorithm)
	case !known:
		return fmt.Errorf("digest type %d is unassigned or deprecated; use 2 (SHA-256)", digestType)
	case length != wanted:
		return fmt.Errorf("a digest of type %d has %d octets, not %d", digestType, wanted, length)
	}
	return nil
}

func checkDELEG(owner dnsname.Name, rdata wire.Rdata) error {
	if len(rdata) > maxDELEGSize {
		return fmt.Errorf("the record has %d octets, and may have %d", len(rdata), maxDELEGSize)
	}
	record, err := wire.Unpack(owner.String(), rr.TypeDELEG, 0, rdata)
	if err != nil {
		return err
	}
	infos, _ := rr.AsDelegInfos(record)
	if err := zonecheck.Usable(infos, owner, rr.TypeDELEG); err != nil {
		return err
	}
	for _, addr := range infos.Addresses() {
		if err := checkAddress(addr); err != nil {
			return err
		}
	}
	return nil
}
