package peering

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

const (
	apiBase           = "/api/v1/"
	maxAPIBody        = 64 << 10
	maxAPIHeader      = 8 << 10
	maxAPIConnections = 1024
	apiIdleTime       = 2 * time.Minute

	usageDANEEE = 3
)

// apiBody is a body with what DNS carries in the question and the option.
type apiBody struct {
	Transports rr.Transports `json:"transport"`
	Models     rr.Models     `json:"synchronization"`
	Zone       dnsname.Name  `json:"zone,omitzero"`
	body
}

// vouchesFor reports whether a DANE-EE record matches the other side's own
// certificate (RFC 6698 section 2.1). The handshake proves that it has the key.
func (a *apiContact) vouchesFor(state *tls.ConnectionState) bool {
	if a == nil || state == nil || len(state.PeerCertificates) == 0 {
		return false
	}
	leaf := state.PeerCertificates[0]
	return slices.ContainsFunc(a.tlsa, func(rdata wire.Rdata) bool {
		if len(rdata) < 3 || rdata[0] != usageDANEEE || rdata[1] > 1 || rdata[2] > 2 {
			return false
		}
		selected := [][]byte{leaf.Raw, leaf.RawSubjectPublicKeyInfo}[rdata[1]]
		short, long := sha256.Sum256(selected), sha512.Sum512(selected)
		return string([][]byte{selected, short[:], long[:]}[rdata[2]]) == string(rdata[3:])
	})
}

// apiClient keeps one connection to a peer, for as long as its records stay the same.
type apiClient struct {
	to        *apiContact
	transport *http.Transport // which, unlike a client, follows no redirect
}

func (n *Node) newAPIClient(to *apiContact) *apiClient {
	return &apiClient{to, &http.Transport{
		MaxConnsPerHost: 1, IdleConnTimeout: apiIdleTime / 2, TLSHandshakeTimeout: exchangeTime,
		MaxResponseHeaderBytes: maxAPIHeader, DisableCompression: true,
		DialContext: func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
			for _, addr := range to.addrs {
				ctx, cancel := context.WithTimeout(ctx, exchangeTime/time.Duration(len(to.addrs)))
				conn, err = n.config.Resolver.Dialer().Connect(ctx, "tcp", reach.Learned(netip.AddrPortFrom(addr, to.port)))
				if cancel(); err == nil {
					break
				}
			}
			return conn, err
		},
		TLSClientConfig: &tls.Config{
			MinVersion:           tls.VersionTLS13,
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &n.config.Keys.TLS, nil },
			InsecureSkipVerify:   true, // TLSA takes the place of a CA
			VerifyConnection: func(state tls.ConnectionState) error {
				if !to.vouchesFor(&state) {
					return errors.New("its certificate matches none of its TLSA records of usage 3")
				}
				return nil
			},
		},
	}}
}

func (c *apiClient) close() { c.transport.CloseIdleConnections() }

func (c *apiClient) call(ctx context.Context, r request) (answer reply, octets int, err error) {
	ctx, cancel := context.WithTimeout(ctx, exchangeTime)
	defer cancel()
	sent, err := json.Marshal(apiBody{r.offers.transports, r.offers.models, r.zone, r.body})
	if err != nil {
		return answer, 0, err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, c.to.url.JoinPath(operationName(r.operation)).String(), bytes.NewReader(sent))
	if err != nil {
		return answer, 0, err
	}
	if !strings.HasPrefix(post.URL.Path, "/") {
		post.URL.Path = "/" + post.URL.Path
	}
	post.Header.Set("Content-Type", "application/json")
	response, err := c.transport.RoundTrip(post)
	if err != nil {
		return answer, 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxAPIBody))
	octets = len(sent) + len(text)
	var content apiBody
	if err == nil {
		err = json.Unmarshal(text, &content)
	}
	for v, codes := range verdictCodes {
		if err == nil && codes.status == response.StatusCode {
			return reply{v, capabilities{content.Transports, content.Models}, content.body}, octets, nil
		}
	}
	return answer, octets, fmt.Errorf("HTTP status %d, without an agent's reply", response.StatusCode)
}

// ServeAPI answers a request that came to an APIServer.
func (n *Node) ServeAPI(w http.ResponseWriter, post *http.Request) {
	event := Event{Transport: API, Operation: operationName(0)}
	defer func() { n.count(event) }()
	if source, err := netip.ParseAddrPort(post.RemoteAddr); err != nil || !n.sources.Allow(ratelimit.SourceKey(source.Addr()), time.Now()) {
		event.Result = "limited"
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	var r request
	for operation, name := range operationNames {
		if post.Method == http.MethodPost && post.URL.Path == apiBase+name {
			r.operation, event.Operation = operation, name
		}
	}
	text, err := io.ReadAll(http.MaxBytesReader(w, post.Body, maxAPIBody))
	var content apiBody
	if err == nil {
		err = json.Unmarshal(text, &content)
	}
	r.zone, r.offers, r.body = content.Zone, capabilities{content.Transports, content.Models}, content.body

	var p *peer
	answer := reply{verdict: refused}
	switch {
	case r.operation == 0:
		answer.verdict = unsupported
	case err != nil:
		answer.verdict = malformed
	default:
		if r.From == "" && r.zone == "" {
			r.zone = n.zoneOfCertificate(post.TLS)
		}
		p = n.authenticate(r, func(c *contact) bool { return c.api.vouchesFor(post.TLS) })
	}
	if p != nil {
		answer = n.receive(p, r)
	} else {
		w.Header().Set("Connection", "close")
	}
	if event.Result = string(answer.verdict); p == nil && answer.verdict == refused {
		event.Result = "unauthentic"
	}
	sent, _ := json.Marshal(apiBody{Transports: answer.offers.transports, Models: answer.offers.models, body: answer.body}) // names and numbers
	event.Octets = len(text) + len(sent)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(verdictCodes[answer.verdict].status)
	_, _ = w.Write(sent) // the peer tries again
}

// zoneOfCertificate finds a zone for the draft's bare HELLO, which names none.
func (n *Node) zoneOfCertificate(state *tls.ConnectionState) dnsname.Name {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.peers {
		if p.contact != nil && p.contact.api.vouchesFor(state) {
			for zone := range p.links {
				return zone
			}
		}
	}
	return ""
}

// APIServer is a port for the REST transport. It can outlive a node.
type APIServer struct {
	node   atomic.Pointer[servedNode]
	addr   netip.AddrPort
	server *http.Server
	done   chan struct{}
}

// ListenAPI opens a port, on which handshakes fail until Serve.
func ListenAPI(addr netip.AddrPort) (*APIServer, error) {
	socket, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	s := &APIServer{done: make(chan struct{})}
	s.addr, _ = netip.ParseAddrPort(socket.Addr().String()) // it is a TCP address
	s.server = &http.Server{
		Handler:     http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.node.Load().handler(w, r) }),
		ReadTimeout: exchangeTime, WriteTimeout: 2 * exchangeTime, IdleTimeout: apiIdleTime, MaxHeaderBytes: maxAPIHeader,
		ErrorLog: log.New(io.Discard, "", 0), // anyone can fail a handshake
	}
	// Each request's certificate is checked against the TLSA records of that moment.
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			if n := s.node.Load(); n != nil {
				return &n.config.Keys.TLS, nil
			}
			return nil, errors.New("not in service yet")
		},
	}
	go func() {
		defer close(s.done)
		_ = s.server.Serve(tls.NewListener(netutil.LimitListener(socket, maxAPIConnections), config)) // until Close
	}()
	return s, nil
}

// Addr returns the address that is bound.
func (s *APIServer) Addr() netip.AddrPort { return s.addr }

// Serve hands the requests to come to a handler, which leads to the node's ServeAPI.
func (s *APIServer) Serve(n *Node, handler http.HandlerFunc) { s.node.Store(&servedNode{n, handler}) }

type servedNode struct {
	*Node
	handler http.HandlerFunc
}

// Close frees the port and ends its connections.
func (s *APIServer) Close() error {
	err := s.server.Close()
	<-s.done
	return err
}
