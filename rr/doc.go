// Package rr adds the record types DELEG and DELEGPARAM (draft-ietf-deleg-09),
// DSYNC (RFC 9859), HSYNC (draft-leon-distributed-multi-signer-00) and HSYNCPARAM
// to miekg/dns, and holds every code point that zonecut uses. Importing it registers
// the types, in wire, presentation and RFC 3597 form.
//
// RDATA survives Unpack and Pack octet for octet, letter case included, and
// prints as ASCII that parses back to the same octets.
//
// The zone parser of miekg/dns sets three limits, which ParseDelegInfos and
// ParseDSYNC do not have. It passes on no origin, so a relative name is an
// error. It wants empty RDATA written as \# 0. And it drops the text of an
// error in these types, so the cause goes to the standard logger as well.
package rr
