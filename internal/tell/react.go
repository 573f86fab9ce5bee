package tell

import (
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

// Standing is what a receiver makes of a child's key.
type Standing string

// The standings.
const (
	Trusted Standing = "trusted"
	// Unknown and Suspended call for a bootstrap.
	Unknown   Standing = "unknown"
	Suspended Standing = "suspended"
	// Pending comes right by waiting, and Failed does not.
	Pending Standing = "pending"
	Failed  Standing = "failed"
	// Manual waits for the parent's operator.
	Manual Standing = "manual"
	// Barred is a key that the parent will not take again.
	Barred Standing = "barred"
	// Untold is from a receiver that shows its mind only when it gets a real change.
	Untold Standing = "untold"
)

// Usable reports whether an UPDATE under such a key is worth sending.
func (s Standing) Usable() bool { return s == Trusted || s == Untold }

// StandingOf reads a KeyState answer. Some say nothing of the key.
func StandingOf(code rr.KeyStateCode) (Standing, bool) {
	standing, told := map[rr.KeyStateCode]Standing{
		rr.KeyStateTrusted: Trusted, rr.KeyStateUnknown: Unknown, rr.KeyStateInvalid: Suspended, rr.KeyStateRefused: Barred,
		rr.KeyStateFailed: Failed, rr.KeyStateBootstrapping: Pending, rr.KeyStateManual: Manual,
	}[code]
	return standing, told
}

// Reaction is what to do about the reply to an UPDATE.
type Reaction string

// The reactions.
const (
	// Accepted is to be published some time: watch the parent's servers.
	Accepted Reaction = "accepted"
	// MendKey has the key's standing dealt with before the UPDATE is sent again.
	MendKey Reaction = "key"
	// Stale is an unmet prerequisite: look at the parent anew.
	Stale Reaction = "stale"
	// Retry is a passing fault, or no reply.
	Retry Reaction = "retry"
	// Refused may pass too, so only its repetition ends the tries (section 8.2).
	Refused Reaction = "refused"
	// Unfit means that this receiver will not take the message as things are.
	Unfit Reaction = "unfit"
)

var keyErrors = map[uint16]Standing{
	rr.EDEKeyUnknown: Unknown, rr.EDEKeyNotTrusted: Pending, rr.EDEKeyValidationFailed: Failed, rr.EDEManualBootstrap: Manual,
}

func aboutKey(ede uint16) bool { return keyErrors[ede] != "" }

// React is sections 8 and 9.2.1. The standing is empty if the reply does not show it.
func React(reply Reply) (Reaction, Standing) {
	if reply.Rcode == dns.RcodeSuccess {
		return Accepted, Trusted
	}
	if aboutKey(reply.EDE) {
		return MendKey, keyErrors[reply.EDE]
	}
	switch reply.Rcode {
	case dns.RcodeBadKey:
		return MendKey, Unknown
	case dns.RcodeBadSig: // the receiver has another key under this tag
		return MendKey, Barred
	case dns.RcodeNXRrset, dns.RcodeYXRrset, dns.RcodeNameError, dns.RcodeYXDomain:
		return Stale, ""
	case dns.RcodeServerFailure:
		return Retry, ""
	case dns.RcodeRefused:
		if reply.EDE == dns.ExtendedErrorCodeBlocked { // a rate limit
			return Retry, ""
		}
		return Refused, ""
	}
	return Unfit, ""
}

// MaxRetries is how often one message is sent again before it is given up (section 8.4).
const MaxRetries = 5

// Backoff returns the pause after so many tries in vain: first, doubled each
// time, and the long rest once the retries are used up.
func Backoff(tries int, first, rest time.Duration) time.Duration {
	if tries > MaxRetries {
		return rest
	}
	return min(first<<max(tries-1, 0), rest)
}
