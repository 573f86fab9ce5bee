package rr

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"
)

// Operation is what a message between multi-signer agents does.
type Operation uint8

// Transports is a set of ways for agents to talk, one bit each.
type Transports uint8

// Models is a set of ways for agents to stay in step, one bit each.
type Models uint8

// MultiSigner is the EDNS option of draft-leon-distributed-multi-signer-00
// section 8.5.
type MultiSigner struct {
	Operation  Operation
	Transports Transports
	Models     Models
	Body       []byte
}

const multiSignerFixed = 4

// Option returns the option for an OPT record.
func (m MultiSigner) Option() dns.EDNS0 {
	head := []byte{byte(m.Operation), byte(m.Transports), byte(m.Models), 0}
	return &dns.EDNS0_LOCAL{Code: OptionMultiSigner, Data: append(head, m.Body...)}
}

// MultiSignerOf returns a message's Multi-Signer option. With an error, found is true.
func MultiSignerOf(msg *dns.Msg) (m MultiSigner, found bool, err error) {
	opt := msg.IsEdns0()
	if opt == nil {
		return m, false, nil
	}
	for _, option := range opt.Option {
		local, ok := option.(*dns.EDNS0_LOCAL)
		switch {
		case !ok || local.Code != OptionMultiSigner:
			continue
		case found:
			return MultiSigner{}, true, errors.New("the message has more than one Multi-Signer option")
		case len(local.Data) < multiSignerFixed:
			return MultiSigner{}, true, fmt.Errorf("the Multi-Signer option has %d octets, and needs %d", len(local.Data), multiSignerFixed)
		case local.Data[0] == 0:
			return MultiSigner{}, true, errors.New("the Multi-Signer operation 0 is forbidden")
		}
		data := local.Data
		m, found = MultiSigner{Operation(data[0]), Transports(data[1]), Models(data[2]), data[multiSignerFixed:]}, true
	}
	return m, found, nil
}
