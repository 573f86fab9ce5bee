package testbed

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"testing"
)

// Tests get ports from 10000 to 19999. Whoever listens on a port's twin, 10000
// higher, owns it: a lock that holds across processes, users and checkouts, and
// that dies with its holder. Both ranges are below the ephemeral ports.
const (
	firstPort = 10000
	portCount = 10000
)

// Port returns a port that is free for TCP and UDP on every loopback address,
// and that no other test on the machine gets until this one has ended.
func Port(t testing.TB) int {
	t.Helper()
	var err error
	for range 1000 {
		port := firstPort + rand.IntN(portCount)
		var twin net.Listener
		if twin, err = net.Listen("tcp4", Addr(port+portCount)); err != nil {
			continue
		}
		if err = errors.Join(tryBind(syscall.SOCK_STREAM, port), tryBind(syscall.SOCK_DGRAM, port)); err != nil {
			twin.Close()
			continue
		}
		t.Cleanup(func() { twin.Close() })
		return port
	}
	t.Fatalf("no free port: %v", err)
	return 0
}

// Addr returns "127.0.0.1:port".
func Addr(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

func tryBind(socketType, port int) error {
	// A child forked meanwhile would hold the port until its exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	socket, err := syscall.Socket(syscall.AF_INET, socketType, 0)
	if err != nil {
		return err
	}
	return errors.Join(syscall.Bind(socket, &syscall.SockaddrInet4{Port: port}), syscall.Close(socket))
}

// loopback parses ADDRESS:PORT, and refuses any other host than this one.
func loopback(addr string) (netip.AddrPort, error) {
	parsed, err := netip.ParseAddrPort(addr)
	if err != nil || !parsed.Addr().IsLoopback() {
		return netip.AddrPort{}, fmt.Errorf("%q is not a loopback ADDRESS:PORT", addr)
	}
	return parsed, nil
}

func mustLoopback(t testing.TB, addr string) netip.AddrPort {
	t.Helper()
	parsed, err := loopback(addr)
	must(t, err)
	return parsed
}
