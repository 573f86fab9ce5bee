package rr

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"
)

// KeyStateCode is what a KeyState option asks or tells.
type KeyStateCode uint8

var keyStateNames = map[KeyStateCode]string{
	KeyStateMalformed: "malformed inquiry", KeyStateTryAgain: "try again", KeyStateInquiry: "inquiry",
	KeyStateTrusted: "trusted", KeyStateUnknown: "unknown", KeyStateInvalid: "invalid",
	KeyStateRefused: "refused by policy", KeyStateFailed: "validation failed",
	KeyStateBootstrapping: "automatic bootstrap under way", KeyStateManual: "manual bootstrap needed",
}

func (c KeyStateCode) String() string {
	if name, known := keyStateNames[c]; known {
		return name
	}
	return fmt.Sprintf("state %d", uint8(c))
}

// KeyState is the EDNS option of draft-berra-dnsop-keystate-03. A child sends it
// to the UPDATE target in a signed query for its own name and the type KEY.
type KeyState struct {
	KeyTag uint16
	State  KeyStateCode
	Data   uint8
	// Text is for people. From the network it may hold any octets.
	Text string
}

const keyStateFixed = 4

// Option returns the option for an OPT record.
func (k KeyState) Option() dns.EDNS0 {
	data := append(binary.BigEndian.AppendUint16(nil, k.KeyTag), byte(k.State), k.Data)
	return &dns.EDNS0_LOCAL{Code: OptionKeyState, Data: append(data, k.Text...)}
}

// KeyStateOf returns a message's KeyState option. With an error, found is true.
func KeyStateOf(msg *dns.Msg) (state KeyState, found bool, err error) {
	opt := msg.IsEdns0()
	if opt == nil {
		return state, false, nil
	}
	for _, option := range opt.Option {
		local, ok := option.(*dns.EDNS0_LOCAL)
		switch {
		case !ok || local.Code != OptionKeyState:
			continue
		case found:
			return KeyState{}, true, errors.New("the message has more than one KeyState option")
		case len(local.Data) < keyStateFixed:
			return KeyState{}, true, fmt.Errorf("the KeyState option has %d octets, and needs %d", len(local.Data), keyStateFixed)
		}
		data := local.Data
		state, found = KeyState{binary.BigEndian.Uint16(data), KeyStateCode(data[2]), data[3], string(data[keyStateFixed:])}, true
	}
	return state, found, nil
}
