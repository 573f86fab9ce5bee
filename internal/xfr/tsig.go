package xfr

import (
	"crypto/hmac"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// TSIG is done here because miekg/dns cannot verify a transfer in which some
// messages are unsigned, which RFC 8945 section 5.3.1 has every client accept.
const (
	fudge       = 300
	maxUnsigned = 99
)

var errUnsigned = errors.New("the reply has no TSIG")

func appendUint16s(out []byte, values ...uint16) []byte {
	for _, value := range values {
		out = binary.BigEndian.AppendUint16(out, value)
	}
	return out
}

func appendTimers(out []byte, signed uint64, fudge uint16) []byte {
	return appendUint16s(out, uint16(signed>>32), uint16(signed>>16), uint16(signed), fudge)
}

func appendSized(out, data []byte) []byte {
	return append(appendUint16s(out, uint16(len(data))), data...)
}

func (k *Key) algorithmName() dnsname.Name { return dnsname.MustParse(k.algorithm) }

// variables returns what a MAC covers of the TSIG record (RFC 8945 section 4.3.3).
func (k *Key) variables(signed uint64, fudge uint16, other []byte) []byte {
	out := appendUint16s(k.name.AppendWire(nil), dns.ClassANY, 0, 0)
	out = appendTimers(k.algorithmName().AppendWire(out), signed, fudge)
	return appendSized(appendUint16s(out, dns.RcodeSuccess), other)
}

// sign appends a TSIG to a request, and returns what checks the replies.
func (k *Key) sign(request []byte, now time.Time) ([]byte, *verifier) {
	v := &verifier{key: k, digest: hmac.New(hashes[k.algorithm], []byte(k.secret))}
	signed := uint64(now.Unix())
	v.digest.Write(request)
	v.digest.Write(k.variables(signed, fudge, nil))
	mac := v.chain()

	rdata := appendSized(appendTimers(k.algorithmName().AppendWire(nil), signed, fudge), mac)
	rdata = appendUint16s(rdata, binary.BigEndian.Uint16(request), dns.RcodeSuccess, 0)
	out := appendUint16s(k.name.AppendWire(slices.Clone(request)), dns.TypeTSIG, dns.ClassANY, 0, 0)
	binary.BigEndian.PutUint16(out[additionalCount:], binary.BigEndian.Uint16(out[additionalCount:])+1)
	return appendSized(out, rdata), v
}

// verifier checks the replies to one request, in order. A nil one takes all.
type verifier struct {
	key      *Key
	digest   hash.Hash
	started  bool
	unsigned int // messages since the last signed one
}

// chain returns the MAC so far, and starts the next with it.
func (v *verifier) chain() []byte {
	mac := v.digest.Sum(nil)
	v.digest.Reset()
	v.digest.Write(appendSized(nil, mac))
	return mac
}

// settled reports whether a signature covers every message so far.
func (v *verifier) settled() bool { return v == nil || v.unsigned == 0 }

func (v *verifier) verify(m *message, now time.Time) error {
	if v == nil {
		return nil
	}
	t := m.tsig
	if t == nil {
		if v.unsigned++; !v.started {
			return errUnsigned
		} else if v.unsigned > maxUnsigned {
			return fmt.Errorf("more than %d messages in a row have no TSIG", maxUnsigned)
		}
		v.digest.Write(m.raw)
		return nil
	}
	if dns.CanonicalName(t.Hdr.Name) != v.key.name.String() || dns.CanonicalName(t.Algorithm) != v.key.algorithm+"." {
		return fmt.Errorf("the reply is not signed with the key %s and %s", v.key, v.key.algorithm)
	}
	mac, macErr := hex.DecodeString(t.MAC)
	other, otherErr := hex.DecodeString(t.OtherData)
	header := slices.Clone(m.raw[:headerLen])
	binary.BigEndian.PutUint16(header, t.OrigId)
	binary.BigEndian.PutUint16(header[additionalCount:], binary.BigEndian.Uint16(header[additionalCount:])-1)
	v.digest.Write(header)
	v.digest.Write(m.raw[headerLen:m.tsigAt])
	if v.started {
		v.digest.Write(appendTimers(nil, t.TimeSigned, t.Fudge))
	} else {
		v.digest.Write(v.key.variables(t.TimeSigned, t.Fudge, other))
	}
	if macErr != nil || otherErr != nil || !hmac.Equal(mac, v.chain()) {
		return fmt.Errorf("the reply's TSIG does not verify with the key %s", v.key)
	}
	if skew := now.Sub(time.Unix(int64(t.TimeSigned), 0)).Abs(); skew > time.Duration(t.Fudge)*time.Second {
		return fmt.Errorf("the time in the reply's TSIG is off by %s", skew.Round(time.Second))
	}
	v.started, v.unsigned = true, 0
	return nil
}
