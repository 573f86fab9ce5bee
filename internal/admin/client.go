package admin

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
)

// Client calls the API of one server.
type Client struct {
	http  *http.Client
	base  string
	token string
	place string // for errors
}

func newClient(transport *http.Transport) *http.Client {
	transport.DisableKeepAlives = true
	return &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// UnixClient returns a client for the server that has a state folder.
func UnixClient(dir string) *Client {
	path := filepath.Join(dir, SocketName)
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = withShortPath(path, func(short string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", short)
			return err
		})
		return conn, err
	}
	return &Client{http: newClient(&http.Transport{DialContext: dial}), base: "http://zonecut", place: path}
}

// TCPClient returns a client for a URL. With nil roots it trusts the system's.
func TCPClient(base *url.URL, token string, roots *x509.CertPool) *Client {
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}}
	return &Client{http: newClient(transport), base: base.JoinPath().String(), token: token, place: base.Redacted()}
}

// ErrUnreachable is the error for a server that does not answer at all.
var ErrUnreachable = errors.New("no server answers")

// Open calls a route and returns the body of its reply, or the server's *Error.
func (c *Client) Open(ctx context.Context, route Route, query url.Values, body []byte) (io.ReadCloser, error) {
	target, err := url.JoinPath(c.base, route.Path)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, route.Method, target+"?"+query.Encode(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, c.place, errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	refusal := &Error{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, maxBody)).Decode(refusal) != nil || refusal.Text == "" {
		refusal.Text = fmt.Sprintf("%s answers with HTTP status %d", c.place, response.StatusCode)
	}
	return nil, refusal
}

// Call is Open for a reply in JSON.
func Call[T any](ctx context.Context, c *Client, route Route, query url.Values, body []byte) (reply T, err error) {
	stream, err := c.Open(ctx, route, query, body)
	if err != nil {
		return reply, err
	}
	defer func() { _ = stream.Close() }()
	if err := json.NewDecoder(stream).Decode(&reply); err != nil {
		return reply, fmt.Errorf("the reply of %s cannot be read: %w", c.place, err)
	}
	return reply, nil
}
