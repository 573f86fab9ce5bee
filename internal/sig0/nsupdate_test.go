package sig0

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// Unpacking and packing again changes both the case and the DS delete.
const script = `update delete Child.Example. DS
update add child.EXAMPLE. 60 NS NS1.child.example.`

// receiver verifies one UPDATE and sends a signed reply.
type receiver struct {
	trusted dnskey.Public
	own     *dnskey.Private
	rcode   int
}

func (r receiver) reply(request []byte) ([]byte, error) {
	s, err := Parse(request)
	if err != nil {
		return nil, err
	}
	if s.Signer != child {
		return nil, fmt.Errorf("the signer is %s", s.Signer)
	}
	var message dns.Msg
	now := time.Now()
	if err := errors.Join(s.CheckTime(now, 600*time.Second, 0), s.Verify(r.trusted), message.Unpack(s.Message())); err != nil {
		return nil, err
	}
	reply, err := new(dns.Msg).SetRcode(&message, r.rcode).Pack()
	if err != nil {
		return nil, err
	}
	return SignReply(reply, request, child.Parent(), r.own, now, now.Add(time.Minute))
}

// start listens on both transports: nsupdate sends long messages over TCP.
func (r receiver) start(t *testing.T) string {
	t.Helper()
	addr := testbed.Addr(testbed.Port(t))
	udp, err := net.ListenPacket("udp", addr)
	must(t, err)
	t.Cleanup(func() { udp.Close() })
	tcp, err := net.Listen("tcp", addr)
	must(t, err)
	t.Cleanup(func() { tcp.Close() })
	reply := func(request []byte) []byte {
		out, err := r.reply(request)
		if err != nil {
			t.Error(err)
		}
		return out
	}
	go func() {
		buf := make([]byte, dns.MaxMsgSize)
		if n, from, err := udp.ReadFrom(buf); err == nil {
			_, _ = udp.WriteTo(reply(buf[:n]), from) // nsupdate reports a lost reply
		}
	}()
	go func() {
		conn, err := tcp.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		framed := dns.Conn{Conn: conn}
		if request, err := framed.ReadMsgHeader(nil); err == nil {
			_, _ = framed.Write(reply(request))
		}
	}()
	return addr
}

func exchange(t *testing.T, prefix string, own *dnskey.Private) {
	t.Helper()
	_, _, trusted, err := dnskey.ReadPublicFile(prefix + ".key")
	must(t, err)
	for _, flags := range [][]string{nil, {"-v"}} {
		addr := receiver{trusted, own, dns.RcodeSuccess}.start(t)
		if output, err := testbed.Nsupdate(t, addr, prefix, "example.", script, flags...); err != nil || output != "" {
			t.Errorf("nsupdate %v: %v: %s", flags, err, output)
		}
		addr = receiver{trusted, own, dns.RcodeRefused}.start(t)
		if output, err := testbed.Nsupdate(t, addr, prefix, "example.", script, flags...); err == nil || strings.TrimSpace(output) != "update failed: REFUSED" {
			t.Errorf("nsupdate %v, refused: %v: %s", flags, err, output)
		}
	}
}

func TestNsupdate(t *testing.T) {
	testbed.Need(t, "nsupdate")
	for _, algorithm := range []dnskey.Algorithm{dnskey.Ed25519, dnskey.ECDSAP256, dnskey.ECDSAP384, dnskey.RSASHA256, dnskey.RSASHA512} {
		t.Run(algorithm.String(), func(t *testing.T) {
			t.Parallel()
			key := generate(t, algorithm)
			exchange(t, testbed.Keygen(t, t.TempDir(), "Child.Example.", algorithm.String()), key)
			ours, err := dnskey.WritePair(t.TempDir(), child, dns.TypeKEY, key)
			must(t, err)
			exchange(t, ours, key)
		})
	}
}

func TestKeyTagZero(t *testing.T) {
	// The first key with tag 0 among those whose seed is a 32-octet counter.
	seed := base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(make([]byte, 28), 112944))
	key, err := dnskey.Unmarshal([]byte("Private-key-format: v1.3\nAlgorithm: 15\nFlags: 512\nPrivateKey: " + seed))
	must(t, err)
	s := parse(t, signed(t, update(t), key))
	must(t, s.Verify(key.Public()))
	if s.KeyTag != 0 {
		t.Fatalf("the tag is %d", s.KeyTag)
	}
	prefix, err := dnskey.WritePair(t.TempDir(), child, dns.TypeKEY, key)
	must(t, err)
	exchange(t, prefix, key)
}

func TestMiekgVerifiesOurSignature(t *testing.T) {
	key := generate(t, dnskey.ECDSAP256)
	request, err := Sign(update(t), child, key, time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	must(t, err)
	var message dns.Msg
	must(t, message.Unpack(request))
	record, err := dns.NewRR(key.Public().Record(child, dns.TypeKEY))
	must(t, err)
	if key.Public().Tag() == 0 {
		t.Skip("miekg/dns cannot verify with key tag 0")
	}
	must(t, message.Extra[0].(*dns.SIG).Verify(record.(*dns.KEY), request))
}
