// Package signalling builds the names at which a DNS provider vouches for the
// records of a zone that it hosts, alike for the provider and for the parent.
package signalling

import "github.com/zonecut/zonecut/internal/dnsname"

// The first labels of signalling names.
const (
	Key = "_sig0key" // draft-ietf-dnsop-delegation-mgmt-via-ddns section 9.4.1.2
	DS  = "_dsboot"  // RFC 9615 section 3.2
)

// Name returns LABEL.CHILD._signal.HOST, or an error if that is too long.
func Name(label string, child, host dnsname.Name) (dnsname.Name, error) {
	name, err := host.Child("_signal")
	if err == nil {
		name, err = child.Move(dnsname.Root, name)
	}
	if err == nil {
		name, err = name.Child(label)
	}
	return name, err
}
