package peering

import (
	"encoding/json"
	"net/http"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

// maxBatch is the most octets of items in a request. It leaves room in a DNS
// message for the longest names and the largest signature.
const maxBatch = 54 << 10

// body is the JSON of a request or a reply, alike in both transports.
type body struct {
	From dnsname.Name `json:"from,omitzero"`
	To   dnsname.Name `json:"to,omitzero"`
	// Nonce makes a request unlike any other, so that no old reply fits it.
	Nonce string `json:"nonce,omitempty"`
	// Session is that of the side that receives requests.
	Session string `json:"session,omitempty"`
	// Sequence numbers a request. In a reply it is the last one accepted before.
	Sequence uint64 `json:"sequence,omitempty"`
	Items    []item `json:"items,omitempty"`
	// Refused lists, by their place, the items whose zones are not shared.
	Refused []int `json:"refused,omitempty"`
}

// maxSequence is the largest whole number that every JSON reader keeps.
const maxSequence = 1<<53 - 1

// item is a zone's part of a SYNC.
type item struct {
	Zone    dnsname.Name    `json:"zone"`
	Payload json.RawMessage `json:"payload,omitempty"`
	// Ask says that the sender holds no payload from the receiver.
	Ask bool `json:"ask,omitempty"`
}

// size is an upper bound on the item's JSON.
func (i item) size() int {
	name, _ := json.Marshal(i.Zone) // a name always has a text
	return len(name) + len(i.Payload) + len(`{"zone":,"payload":,"ask":true},`)
}

type request struct {
	operation rr.Operation
	zone      dnsname.Name
	offers    capabilities
	body
}

type reply struct {
	verdict verdict
	offers  capabilities
	body
}

// verdict is the outcome of a request.
type verdict string

const (
	accepted    verdict = "accepted"
	refused     verdict = "refused"
	stale       verdict = "stale" // of another session, or not after the last one
	malformed   verdict = "malformed"
	unsupported verdict = "unsupported"
	// failed is no verdict of the peer's: nothing authentic came back.
	failed verdict = "failed"
)

var verdictCodes = map[verdict]struct{ rcode, status int }{
	accepted:    {dns.RcodeSuccess, http.StatusOK},
	refused:     {dns.RcodeRefused, http.StatusForbidden},
	stale:       {dns.RcodeNotAuth, http.StatusConflict},
	malformed:   {dns.RcodeFormatError, http.StatusBadRequest},
	unsupported: {dns.RcodeNotImplemented, http.StatusNotFound},
}

// operationNames are also the last part of the API's paths.
var operationNames = map[rr.Operation]string{
	rr.OperationHello: "hello", rr.OperationHeartbeat: "heartbeat", rr.OperationSync: "sync",
}

func operationName(operation rr.Operation) string {
	if name, known := operationNames[operation]; known {
		return name
	}
	return "other"
}
