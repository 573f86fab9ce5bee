// Package admin is the operator's HTTP API, its client, and the routes of the
// status page. On the Unix socket, access is the right to open the socket; over
// TCP it takes a token. Names go in the query string, and bodies are JSON.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/zonecut/zonecut/internal/textfile"
)

const (
	// SocketName is the Unix socket's name in the state folder.
	SocketName = "admin.sock"
	// MinToken is the fewest characters in a token.
	MinToken = 16

	maxConnections = 64
	maxBody        = 64 << 10
)

// Access is how a TCP port is protected.
type Access struct {
	Token string
	// Certificate, if set, makes the port speak TLS.
	Certificate *tls.Certificate
}

// ReadToken reads a file that holds a token and nothing else.
func ReadToken(path string) (string, error) {
	token, err := textfile.ReadSecret(path)
	if err == nil && (len(token) < MinToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
		err = fmt.Errorf("%s must hold one word of at least %d ASCII characters, such as `openssl rand -hex 32` prints", path, MinToken)
	}
	return token, err
}

type served struct {
	handler http.Handler
	access  Access
}

// Server is one socket. What it serves can be replaced, so it outlives reloads.
type Server struct {
	http     *http.Server
	serving  atomic.Pointer[served]
	needsKey bool
	done     chan struct{}
	cleanUp  func() error
}

// ListenUnix opens the socket in a state folder, whose store the caller holds:
// a socket that is there already was left by a crash.
func ListenUnix(dir string) (*Server, error) {
	// It is made out of others' reach, and moved into place once its mode is set.
	private, err := os.MkdirTemp(dir, ".admin")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(private) }()
	made, path := filepath.Join(private, SocketName), filepath.Join(dir, SocketName)
	var listener *net.UnixListener
	err = withShortPath(made, func(short string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: short})
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	if err = os.Chmod(made, 0o600); err == nil {
		err = os.Rename(made, path)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	s := &Server{cleanUp: func() error { return os.Remove(path) }}
	s.start(listener)
	return s, nil
}

// maxSocketPath is the room in a sockaddr_un on every system.
const maxSocketPath = 103

// withShortPath calls use with a name for a socket that is short enough, which
// on Linux there is however deep its folder lies.
func withShortPath(path string, use func(short string) error) error {
	if len(path) <= maxSocketPath {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	short := fmt.Sprintf("/proc/self/fd/%d", dir.Fd())
	if _, err := os.Stat(short); err != nil {
		return fmt.Errorf("the path %s is over the %d characters that a socket may have", path, maxSocketPath)
	}
	return use(filepath.Join(short, filepath.Base(path)))
}

// ListenTCP opens a port that serves only those who have the token.
func ListenTCP(addr netip.AddrPort) (*Server, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	s := &Server{needsKey: true, cleanUp: func() error { return nil }}
	s.start(maybeTLS{listener, s})
	return s, nil
}

// maybeTLS lets a reload switch TLS on or off, or bring a new certificate.
type maybeTLS struct {
	net.Listener
	server *Server
}

func (l maybeTLS) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if now := l.server.serving.Load(); err == nil && now != nil && now.access.Certificate != nil {
		conn = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{*now.access.Certificate}, MinVersion: tls.VersionTLS12})
	}
	return conn, err
}

func (s *Server) start(listener net.Listener) {
	s.done = make(chan struct{})
	s.http = &http.Server{
		Handler:     http.MaxBytesHandler(http.HandlerFunc(s.serveHTTP), maxBody),
		ReadTimeout: 10 * time.Second, IdleTimeout: 10 * time.Second, WriteTimeout: 10 * time.Minute, MaxHeaderBytes: 16 << 10,
		ErrorLog: log.New(io.Discard, "", 0), // anyone who can connect could fill it
	}
	go func() {
		defer close(s.done)
		_ = s.http.Serve(netutil.LimitListener(listener, maxConnections)) // it ends with Close
	}()
}

// Serve replaces what the server answers with.
func (s *Server) Serve(handler http.Handler, access Access) {
	s.serving.Store(&served{handler, access})
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	switch now := s.serving.Load(); {
	case now == nil:
		writeError(w, failure(http.StatusServiceUnavailable, "the server is starting"))
	case s.needsKey && !bearsToken(r, now.access.Token):
		challenge(w, r)
	case crossOrigin.Check(r) != nil: // as when the socket is forwarded to a desktop
		writeError(w, failure(http.StatusForbidden, "another site's page may change nothing here"))
	case r.ContentLength > maxBody:
		writeError(w, failure(http.StatusRequestEntityTooLarge, "the body has %d octets, and may have %d", r.ContentLength, maxBody))
	default:
		who := "admin socket"
		if s.needsKey {
			who = "admin API, from " + r.RemoteAddr
		}
		from, _ := netip.ParseAddrPort(r.RemoteAddr)
		ctx := context.WithValue(r.Context(), exposedKey{}, s.needsKey && now.access.Certificate == nil && !from.Addr().IsLoopback())
		now.handler.ServeHTTP(w, r.WithContext(context.WithValue(ctx, callerKey{}, who)))
	}
}

type (
	callerKey  struct{}
	exposedKey struct{}
)

// exposed reports whether a request crossed a network in the clear.
func exposed(r *http.Request) bool { return r.Context().Value(exposedKey{}) == true }

// caller says, for the audit trail, who made a request.
func caller(r *http.Request) string {
	who, _ := r.Context().Value(callerKey{}).(string)
	return who
}

var crossOrigin = http.NewCrossOriginProtection()

// bearsToken takes the token as a password too, but only for the status page: a
// browser sends a password again by itself, whichever site causes the request.
func bearsToken(r *http.Request, token string) bool {
	given, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !found && isPage(r) {
		_, given, found = r.BasicAuth()
	}
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	return found && token != "" && subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

func challenge(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Connection", "close")
	if isPage(r) {
		w.Header().Set("WWW-Authenticate", `Basic realm="zonecut"`)
		http.Error(w, "Sign in with any user name, and the admin token as the password.", http.StatusUnauthorized)
		return
	}
	w.Header().Set("WWW-Authenticate", "Bearer")
	writeError(w, failure(http.StatusUnauthorized, "the token is missing or wrong"))
}

// Close gives the requests under way a moment, and frees the socket.
func (s *Server) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close()
	}
	<-s.done
	if err := s.cleanUp(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
