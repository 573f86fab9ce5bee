package rr

import "github.com/miekg/dns"

// Record types. All but DSYNC are provisional.
const (
	TypeDSYNC      uint16 = 66
	TypeDELEG      uint16 = 61440
	TypeDELEGPARAM uint16 = 65433
	TypeHSYNC      uint16 = 65310
	TypeHSYNCPARAM uint16 = 65286
)

// Flags, with the temporary values of draft-ietf-deleg-09 section 8.3.
const (
	// FlagDE is the EDNS flag by which a client says that it knows DELEG.
	FlagDE = 0x2000
	// FlagADT is the DNSKEY flag that has validators check a referral against
	// the type bitmap at the cut.
	FlagADT = 0x0002
)

// Extended DNS Errors (RFC 8914). All but the first are provisional.
const (
	EDENewDelegationOnly   uint16 = 34
	EDEKeyUnknown          uint16 = 513
	EDEKeyNotTrusted       uint16 = 514
	EDEKeyValidationFailed uint16 = 541
	EDEManualBootstrap     uint16 = 542
)

// SVCB keys at the target of a DSYNC record. Both are provisional.
const (
	SVCBBootstrap dns.SVCBKey = 65282
	SVCBInterval  dns.SVCBKey = 65290
)

// EDNS options. Both are provisional.
const (
	OptionKeyState    uint16 = 65002
	OptionMultiSigner uint16 = 65006
)

// States in a KeyState option (draft-berra-dnsop-keystate-03). All are provisional.
const (
	KeyStateMalformed     KeyStateCode = 0
	KeyStateTryAgain      KeyStateCode = 1
	KeyStateInquiry       KeyStateCode = 2
	KeyStateTrusted       KeyStateCode = 4
	KeyStateUnknown       KeyStateCode = 5
	KeyStateInvalid       KeyStateCode = 6
	KeyStateRefused       KeyStateCode = 7
	KeyStateFailed        KeyStateCode = 8
	KeyStateBootstrapping KeyStateCode = 9
	KeyStateManual        KeyStateCode = 10
)

// AlgorithmMLDSA44 is the DNSSEC algorithm number of ML-DSA-44 (FIPS 204).
const AlgorithmMLDSA44 uint8 = 18

// DSYNC schemes. All but NOTIFY are provisional.
const (
	SchemeNotify  Scheme = 1
	SchemeUpdate  Scheme = 2
	SchemeScanner Scheme = 3
)

// Keys of DELEG and DELEGPARAM (draft-ietf-deleg-09 section 8.2.2).
const (
	KeyMandatory         DelegKey = 0
	KeyServerIPv4        DelegKey = 1
	KeyServerIPv6        DelegKey = 2
	KeyServerName        DelegKey = 3
	KeyIncludeDelegParam DelegKey = 4

	keyReserved DelegKey = 65535
)

// Keys of HSYNCPARAM that are flags. Both are provisional.
const (
	HSYNCParamPubKey uint16 = 6
	HSYNCParamPubCDS uint16 = 7
)

// Values in an HSYNC record (draft-leon-distributed-multi-signer-00 section 7).
const (
	HSYNCOn  HSYNCState = 1
	HSYNCOff HSYNCState = 2

	HSYNCOwner HSYNCNSMgmt = 1
	HSYNCAgent HSYNCNSMgmt = 2

	HSYNCSignYes HSYNCSign = 1
	HSYNCSignNo  HSYNCSign = 2
)

// Values in a Multi-Signer option (section 8.5). OperationSync is zonecut's own,
// from the range for private use.
const (
	OperationHello     Operation = 1
	OperationHeartbeat Operation = 2
	OperationSync      Operation = 128

	TransportDNS Transports = 0x01
	TransportAPI Transports = 0x02

	ModelLeader Models = 0x01
	ModelPeer   Models = 0x02
)
