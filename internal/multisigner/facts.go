package multisigner

import (
	"time"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// Model is how the agents of a zone come to a step (section 10).
type Model string

// The models.
const (
	LeaderFollower Model = "leader"
	Peer           Model = "peer"
)

// Facts is what an agent knows by itself.
type Facts struct {
	Zone, Self dnsname.Name
	Roster     Roster
	Model      Model
	// Hosts are this provider's name servers.
	Hosts []dnsname.Name
	// NoCDNSKEY is set if its signer cannot publish the group's CDNSKEY RRset.
	NoCDNSKEY bool
	Signer    Signer
	Survey    Survey
	// Propagation is added to each wait. It covers servers that a survey cannot
	// see, such as anycast instances, and a parent that acts late on what it read.
	Propagation time.Duration
	// Fresh is how long a survey is good for.
	Fresh time.Duration
}

// Signer describes this provider's signed zone.
type Signer struct {
	Keys []OwnKey
	// Algorithms are those that sign every RRset.
	Algorithms []dnskey.Algorithm
	DataTTL    uint32
	// NS is its NS RRset, which may not have reached the name servers yet.
	NS []dnsname.Name
}

// OwnKey is a published key of this provider's signer.
type OwnKey struct {
	dnskey.Public
	SignsKeys, SignsData bool
	// Shared is set for a ZSK or CSK, at work or not.
	Shared    bool
	ForParent bool
}

// Survey is what servers answered when they were asked directly.
type Survey struct {
	// At is when the first question was sent.
	At time.Time
	// Parent has an element for each server of the parent that shows the delegation.
	Parent []Delegation
	// ParentFault is why Parent is not complete.
	ParentFault string
	Hosts       map[dnsname.Name]Host
}

// Delegation is what one server of the parent says.
type Delegation struct {
	DS []wire.Rdata
	NS []dnsname.Name
	// DELEG lists the hosts that a DELEG RRset leads to.
	DELEG        []dnsname.Name
	DSTTL, NSTTL uint32
}

// Host is what one name server says.
type Host struct {
	// Apexes has an element for each address that answered.
	Apexes []Apex
	// Fault is why some address did not.
	Fault string
}

// Apex is the top of the zone at one address.
type Apex struct {
	Keys []dnskey.Public
	// KeySigners sign the DNSKEY RRset, and DataSigners the SOA.
	KeySigners, DataSigners []dnskey.Public
	// Algorithms are those of the SOA's signatures, by published keys or not.
	Algorithms    []dnskey.Algorithm
	CDS           []wire.Rdata
	CSYNC         bool
	NS            []dnsname.Name
	KeyTTL, NSTTL uint32
}
