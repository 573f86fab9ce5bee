package etcdstore

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
)

// member is a client for one endpoint. It logs in by itself, because etcd's
// client cannot be made while etcd is away if it has a password, and would log
// in again for each renewal of a lease.
type member struct {
	client             *clientv3.Client
	username, password string
	loggingIn          chan struct{}
	token              atomic.Pointer[string]
}

// sentKey names an *atomic.Bool in a request's context, which is set if the request went out.
type sentKey struct{}

func newMember(endpoint string, config Config) (m *member, err error) {
	m = &member{username: config.Username, password: config.Password, loggingIn: make(chan struct{}, 1)}
	m.client, err = clientv3.New(clientv3.Config{
		Endpoints:            []string{endpoint},
		TLS:                  config.TLS,
		Logger:               zap.NewNop(),
		MaxUnaryRetries:      1,
		DialKeepAliveTime:    10 * time.Second, // the least that gRPC allows
		DialKeepAliveTimeout: 10 * time.Second,
		DialOptions: []grpc.DialOption{
			grpc.WithChainUnaryInterceptor(m.request),
			grpc.WithChainStreamInterceptor(m.stream),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 2 * retryPause, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
				MinConnectTimeout: 10 * time.Second,
			}),
		},
	})
	return m, err
}

// request fails at once if there is no connection, so that another member gets its turn.
func (m *member) request(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	var reached peer.Peer
	options = append(options[:len(options):len(options)], grpc.WaitForReady(false), grpc.Peer(&reached))
	if strings.HasSuffix(method, "/Authenticate") {
		return invoke(ctx, method, request, reply, conn, options...)
	}
	for fresh := false; ; fresh = true {
		authorized, token, err := m.authorize(ctx, conn)
		if err != nil {
			return err
		}
		err = invoke(authorized, method, request, reply, conn, options...)
		if sent, ok := ctx.Value(sentKey{}).(*atomic.Bool); ok && reached.Addr != nil {
			sent.Store(true)
		}
		if token == nil || fresh || !staleToken(rpctypes.Error(err)) {
			return err
		}
		m.token.CompareAndSwap(token, nil)
	}
}

func staleToken(err error) bool {
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrUserEmpty) ||
		err != nil && strings.Contains(err.Error(), "revision") && strings.Contains(err.Error(), "is old") // 3.4 has no code for it
}

func (m *member) stream(ctx context.Context, description *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	ctx, _, err := m.authorize(ctx, conn)
	if err != nil {
		return nil, err
	}
	return open(ctx, description, conn, method, options...)
}

func (m *member) authorize(ctx context.Context, conn *grpc.ClientConn) (context.Context, *string, error) {
	if m.username == "" {
		return ctx, nil, nil
	}
	token, err := m.logIn(ctx, conn)
	if err == nil && *token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token)
	}
	return ctx, token, err
}

func (m *member) logIn(ctx context.Context, conn *grpc.ClientConn) (*string, error) {
	select {
	case m.loggingIn <- struct{}{}:
		defer func() { <-m.loggingIn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := m.token.Load(); token != nil {
		return token, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	response, err := pb.NewAuthClient(conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: m.username, Password: m.password})
	if err != nil && !errors.Is(rpctypes.Error(err), rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	token := response.GetToken()
	m.token.Store(&token)
	return &token, nil
}
