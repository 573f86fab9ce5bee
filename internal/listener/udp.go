package listener

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// bindUDP has a wildcard socket report to which address each datagram came:
// a client takes a reply only from the address that it asked.
func bindUDP(addr netip.AddrPort) (*net.UDPConn, error) {
	conn, err := net.ListenUDP(network("udp", addr.Addr()), net.UDPAddrFromAddrPort(addr))
	if err != nil || !addr.Addr().IsUnspecified() {
		return conn, err
	}
	// Without IPv6 on the machine, [::] yields an IPv4 socket.
	if conn.LocalAddr().(*net.UDPAddr).IP.To4() != nil {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	} else {
		err = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("listen udp %s: asking for destination addresses: %w", addr, err)
	}
	return conn, nil
}

func (l *Listener) readDatagrams() {
	buf := make([]byte, dns.MaxMsgSize)
	control := make([]byte, len(ipv4.NewControlMessage(ipv4.FlagDst))+len(ipv6.NewControlMessage(ipv6.FlagDst)))
	for {
		size, controlSize, _, remote, err := l.udp.ReadMsgUDPAddrPort(buf, control)
		if err == nil {
			l.serveDatagram(buf[:size], remote, l.destination(control[:controlSize]))
		} else if !l.survives(err) {
			return
		}
	}
}

func (l *Listener) serveDatagram(message []byte, remote netip.AddrPort, local netip.Addr) {
	s := l.settings.Load()
	if reason, reply := s.screen(message, len(message)); reason != "" {
		l.drop(reason)
		l.sendDatagram(reply, remote, local)
		return
	}
	select {
	case s.datagramSlots <- struct{}{}:
	default:
		l.drop(DropBusy)
		return
	}
	source := remote.Addr().Unmap()
	request := &Request{
		Wire:   slices.Clone(message),
		Remote: net.UDPAddrFromAddrPort(netip.AddrPortFrom(source, remote.Port())),
		Local:  net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, l.addr.Port())),
		Source: source,
	}
	l.routines.Go(func() {
		defer s.datagramSlots.release()
		l.sendDatagram(l.handle(request), remote, local)
	})
}

// destination returns the address to which a datagram came.
func (l *Listener) destination(control []byte) netip.Addr {
	var v6 ipv6.ControlMessage
	if v6.Parse(control) == nil {
		if addr, ok := netip.AddrFromSlice(v6.Dst); ok {
			return addr.Unmap()
		}
	}
	var v4 ipv4.ControlMessage
	if v4.Parse(control) == nil {
		if addr, ok := netip.AddrFromSlice(v4.Dst); ok {
			return addr.Unmap()
		}
	}
	return l.addr.Addr()
}

func (l *Listener) sendDatagram(reply []byte, remote netip.AddrPort, local netip.Addr) {
	if len(reply) == 0 {
		return
	}
	var control []byte
	switch {
	case local == l.addr.Addr():
	case local.Is4():
		control = (&ipv4.ControlMessage{Src: local.AsSlice()}).Marshal()
	default:
		control = (&ipv6.ControlMessage{Src: local.AsSlice()}).Marshal()
	}
	if _, _, err := l.udp.WriteMsgUDPAddrPort(reply, control, remote); err != nil {
		l.drop(DropUnsent)
	}
}
