package listener

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/ratelimit"
)

const (
	// maxPipelined bounds the messages of one connection that are being handled
	// or whose replies wait to be written.
	maxPipelined = 16
	// closingGrace is how long a client may hold up Close by not taking a reply.
	closingGrace = time.Second
)

// connection is one TCP or TLS connection (RFC 7766).
type connection struct {
	listener *Listener
	tcp      *net.TCPConn
	stream   net.Conn // tcp, or TLS over it
	remote   netip.Addr
	source   netip.Prefix

	// After stopReading no more is read, but replies are still written.
	reading     context.Context
	stopReading context.CancelFunc

	pipeline slots
	replies  sync.WaitGroup
	writing  sync.Mutex
	entry    tableEntry
}

func (l *Listener) acceptConnections() {
	for {
		tcp, err := l.tcp.AcceptTCP()
		if err == nil {
			l.admit(tcp)
		} else if !l.survives(err) {
			return
		}
	}
}

func (l *Listener) admit(tcp *net.TCPConn) {
	remote := tcp.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	c := &connection{
		listener: l, tcp: tcp, stream: tcp,
		remote: remote, source: ratelimit.SourceKey(remote),
		pipeline: make(slots, maxPipelined),
	}
	c.reading, c.stopReading = context.WithCancel(l.ctx)
	admitted, evicted := l.connections.admit(c, l.settings.Load().Limits)
	for _, idle := range evicted {
		l.drop(DropEvicted)
		idle.abort()
	}
	if !admitted {
		l.drop(DropConnections)
		c.abort()
		return
	}
	l.routines.Go(c.serve)
}

func (c *connection) abort() {
	c.stopReading()
	c.tcp.Close()
}

func (c *connection) serve() {
	context.AfterFunc(c.reading, func() {
		_ = c.tcp.SetReadDeadline(longAgo) // fails only once the socket is closed
	})
	if c.handshake() {
		c.readMessages()
	} else {
		c.listener.drop(DropHandshake)
	}
	c.stopReading()
	c.replies.Wait()
	c.stream.Close()
	c.listener.connections.remove(c)
}

func (c *connection) handshake() bool {
	if c.listener.getConfig == nil {
		return true
	}
	config := c.listener.getConfig()
	if config == nil {
		return false
	}
	secured := tls.Server(c.tcp, config)
	c.stream = secured
	return secured.HandshakeContext(c.reading) == nil
}

func (c *connection) readMessages() {
	for {
		message, err := c.read()
		if err != nil {
			return
		}
		if message != nil && !c.dispatch(message) {
			c.listener.drop(DropBusy)
			return
		}
	}
}

// read returns the next message, or nil after skipping one that is not to be handled.
func (c *connection) read() ([]byte, error) {
	var head [2 + headerLen]byte
	if _, err := io.ReadFull(c.stream, head[:2]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(head[:]))
	header := head[2:][:min(size, headerLen)]
	if _, err := io.ReadFull(c.stream, header); err != nil {
		return nil, err
	}
	if reason, reply := c.listener.settings.Load().screen(header, size); reason != "" {
		c.listener.drop(reason)
		c.write(reply)
		_, err := io.CopyN(io.Discard, c.stream, int64(size-len(header)))
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(c.stream, message[copy(message, header):])
	return message, err
}

// dispatch starts a handler when its turn comes, unless the connection ends first.
func (c *connection) dispatch(message []byte) bool {
	l := c.listener
	inFlight := l.settings.Load().streamSlots
	if !c.acquire(c.pipeline) || !c.acquire(inFlight) {
		return false
	}
	if !l.connections.beginHandler(c) {
		inFlight.release()
		return false
	}
	c.replies.Go(func() {
		reply := l.handle(&Request{Wire: message, Remote: c.tcp.RemoteAddr(), Local: c.tcp.LocalAddr(), Source: c.remote, Stream: true})
		// A client that does not read must hold nothing that others need.
		l.connections.endHandler(c, l.settings.Load().IdleTimeout)
		inFlight.release()
		c.write(reply)
		c.pipeline.release()
	})
	return true
}

func (c *connection) acquire(s slots) bool {
	select {
	case s <- struct{}{}:
		return true
	case <-c.reading.Done():
		return false
	}
}

func (c *connection) write(reply []byte) {
	if len(reply) > 0 && (len(reply) > dns.MaxMsgSize || c.writeFrame(reply) != nil) {
		c.listener.drop(DropUnsent)
		c.abort()
	}
}

func (c *connection) writeFrame(reply []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.tcp.SetWriteDeadline(time.Now().Add(c.listener.settings.Load().IdleTimeout)); err != nil {
		return err
	}
	stop := context.AfterFunc(c.listener.ctx, func() {
		_ = c.tcp.SetWriteDeadline(time.Now().Add(closingGrace)) // fails only once the socket is closed
	})
	defer stop()
	_, err := c.stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
	return err
}
