package rr

import "github.com/miekg/dns"

// DE reports whether msg has EDNS with the DE flag set.
func DE(msg *dns.Msg) bool {
	opt := msg.IsEdns0()
	return opt != nil && opt.Hdr.Ttl&FlagDE != 0
}

// SetDE sets or clears the DE flag, and leaves the other flags alone.
func SetDE(opt *dns.OPT, on bool) {
	opt.Hdr.Ttl &^= FlagDE
	if on {
		opt.Hdr.Ttl |= FlagDE
	}
}

// EDEName returns the name of an Extended DNS Error, or "" if it has none.
func EDEName(code uint16) string {
	switch code {
	case EDENewDelegationOnly:
		return "New Delegation Only"
	case EDEKeyUnknown:
		return "Key Unknown"
	case EDEKeyNotTrusted:
		return "Key Known, Not Trusted"
	case EDEKeyValidationFailed:
		return "Key Validation Failed"
	case EDEManualBootstrap:
		return "Manual Bootstrap Required"
	}
	return dns.ExtendedErrorCodeToString[code]
}
