package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"

	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/textfile"
)

const (
	minSecret = 16
	// maxQuoted is how much of a refusal's body is kept for the operator.
	maxQuoted = 200
)

// Endpoint is where events go.
type Endpoint struct {
	URL    *url.URL
	Secret []byte
	// Roots, if set, take the place of the system's certificate authorities.
	Roots   *x509.CertPool
	Timeout time.Duration
}

// ParseURL reads an endpoint's address.
func ParseURL(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	switch {
	case err != nil || parsed.Scheme != "https" && parsed.Scheme != "http" || parsed.Hostname() == "":
		return nil, errors.New("the URL must start with https:// or http://, and name a host")
	case parsed.User != nil:
		return nil, errors.New("the URL must not hold a user or password; requests are signed with the secret")
	}
	return parsed, nil
}

// ReadSecret returns the one line of a file, less the white space around it.
func ReadSecret(path string) ([]byte, error) {
	secret, err := textfile.ReadSecret(path)
	if err == nil && len(secret) < minSecret {
		err = fmt.Errorf("%s must hold at least %d characters, such as from `openssl rand -hex 32`", path, minSecret)
	}
	return []byte(secret), err
}

// Client posts to one endpoint, and to no other: it follows no redirect, and uses no proxy.
type Client struct {
	endpoint  Endpoint
	transport *http.Transport
}

// NewClient returns a client that connects through dialer.
func NewClient(endpoint Endpoint, dialer reach.Dialer) *Client {
	return &Client{endpoint, &http.Transport{
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			return dial(ctx, dialer, address, endpoint.Timeout)
		},
		TLSClientConfig:        &tls.Config{RootCAs: endpoint.Roots, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    endpoint.Timeout,
		MaxIdleConnsPerHost:    8,
		IdleConnTimeout:        30 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}}
}

// dial tries each of the host's addresses for an equal part of the time.
func dial(ctx context.Context, dialer reach.Dialer, address string, timeout time.Duration) (net.Conn, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(service, 10, 16)
	if err != nil {
		return nil, err
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for _, addr := range addrs {
		var conn net.Conn
		attempt, cancel := context.WithTimeout(ctx, timeout/time.Duration(len(addrs)))
		conn, err = dialer.Connect(attempt, "tcp", reach.Configured(netip.AddrPortFrom(addr, uint16(port))))
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return nil, err
}

// Close closes the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Post makes one attempt, and returns nil if the event was taken.
func (c *Client) Post(ctx context.Context, id string, body []byte, now time.Time) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.endpoint.Timeout, fmt.Errorf("no answer within %s", c.endpoint.Timeout))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.endpoint.URL.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	mac := hmac.New(sha256.New, c.endpoint.Secret)
	mac.Write(fmt.Appendf(nil, "%d.%s", now.Unix(), body))
	request.Header = http.Header{
		"Content-Type":      {"application/json"},
		"User-Agent":        {"zonecut"},
		"Idempotency-Key":   {id},
		"Zonecut-Timestamp": {strconv.FormatInt(now.Unix(), 10)},
		"Zonecut-Signature": {fmt.Sprintf("sha256=%x", mac.Sum(nil))},
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return fmt.Errorf("no answer: %+q", err.Error()) // which may quote the far side
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(response.Body, maxQuoted)) // the status alone decides
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("it answered %d %+q", response.StatusCode, bytes.TrimSpace(text))
	}
	return nil
}
