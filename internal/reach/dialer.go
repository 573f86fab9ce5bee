package reach

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
)

// The ways in which a peer can fail; test for them with errors.Is. A DNS reply
// with the rcode REFUSED is a reply, not an error. An error that is none of
// these is this host's own, such as a lack of sockets or a cancelled context.
var (
	// ErrGuarded means that nothing was sent, because the Guard forbids it.
	ErrGuarded = errors.New("not allowed by the reach option")
	// ErrUnroutable means that this host has no way there, as without IPv6.
	ErrUnroutable = errors.New("no route from this host")
	// ErrRefused means that nothing listens there, or that the peer hung up.
	ErrRefused = errors.New("connection refused or closed")
	// ErrSilent means that no matching reply came in time.
	ErrSilent = errors.New("no reply in time")
	// ErrGarbled means that the reply cannot be read.
	ErrGarbled = errors.New("unreadable reply")
)

// Target is a peer, and whether the Guard applies to it.
type Target struct {
	addr       netip.AddrPort
	configured bool
}

// Learned is a peer whose address came from DNS data. The Guard applies.
func Learned(addr netip.AddrPort) Target {
	return Target{addr: netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())}
}

// Configured is a peer whose address the operator wrote. The Guard does not apply.
func Configured(addr netip.AddrPort) Target {
	target := Learned(addr)
	target.configured = true
	return target
}

// AddrPort returns the peer's address.
func (t Target) AddrPort() netip.AddrPort { return t.addr }

// String returns the peer's address and port.
func (t Target) String() string { return t.addr.String() }

// DialFunc opens a "udp" or "tcp" connection. On a "udp" one, each Read and
// Write is one datagram.
type DialFunc func(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error)

// Dialer opens every outgoing connection. The zero value uses the real network
// under the default Guard.
type Dialer struct {
	Guard Guard
	// Dial, if set, takes the place of the real network, behind the Guard.
	Dial DialFunc
}

// Allows returns the Guard's verdict on target, without sending anything.
func (d Dialer) Allows(target Target) error {
	if target.configured {
		return nil
	}
	return d.Guard.Check(target.addr.Addr())
}

// Connect opens a "udp" or "tcp" connection from a port that the kernel picks at random.
func (d Dialer) Connect(ctx context.Context, network string, target Target) (net.Conn, error) {
	if err := d.Allows(target); err != nil {
		return nil, err
	}
	dial := d.Dial
	if dial == nil {
		dial = dialNetwork
	}
	conn, err := dial(ctx, network, target.addr)
	if err != nil {
		return nil, classify(ctx, target, err)
	}
	return conn, nil
}

func dialNetwork(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
	var dialer net.Dialer
	return dialer.DialContext(ctx, network, addr.String())
}

// classify turns a network error into one of the package's own.
func classify(ctx context.Context, target Target, err error) error {
	is := func(causes ...error) bool {
		for _, cause := range causes {
			if errors.Is(err, cause) {
				return true
			}
		}
		return false
	}
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		err = context.Canceled
	case is(os.ErrDeadlineExceeded, context.DeadlineExceeded, syscall.ETIMEDOUT):
		err = ErrSilent
	case is(syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.EPIPE, io.EOF, io.ErrUnexpectedEOF, io.ErrClosedPipe):
		err = ErrRefused
	// EHOSTUNREACH is a far router's word that the peer is down, not a gap in this host's routes.
	case is(syscall.EHOSTUNREACH, syscall.EHOSTDOWN):
		err = fmt.Errorf("%w: host unreachable", ErrSilent)
	case is(syscall.ENETUNREACH, syscall.ENETDOWN, syscall.EAFNOSUPPORT, syscall.EADDRNOTAVAIL):
		err = ErrUnroutable
	}
	return fmt.Errorf("%s: %w", target, err)
}
