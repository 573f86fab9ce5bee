package etcdstore

import (
	"context"
	"math"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// watch calls event for each change under prefix, until ctx ends. It needs no
// old revision: whenever it may have missed changes, it calls read instead.
func (c *cluster) watch(ctx context.Context, prefix string, read func() error, event func(*mvccpb.Event)) {
	for wait := retryPause; ; {
		if c.watchMember(ctx, prefix, read, event) {
			wait = retryPause
		} else {
			// A request finds a member that works, and replaces a stale token.
			_ = read()
			wait = min(2*wait, time.Second)
		}
		_, moved := c.current()
		select {
		case <-ctx.Done():
			return
		case <-moved:
		case <-time.After(wait):
		}
	}
}

// watchMember returns when its stream ends or another member is preferred. The
// client's own Watcher would resume unseen, at a revision that a restored etcd has yet to reach.
func (c *cluster) watchMember(ctx context.Context, prefix string, read func() error, event func(*mvccpb.Event)) (began bool) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	index, moved := c.current()
	go func() {
		select {
		case <-moved:
			cancel()
		case <-ctx.Done():
		}
	}()
	stream, err := pb.NewWatchClient(c.members[index].client.ActiveConnection()).Watch(ctx, grpc.MaxCallRecvMsgSize(math.MaxInt32))
	if err == nil {
		err = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: &pb.WatchCreateRequest{
			Key: []byte(prefix), RangeEnd: []byte(clientv3.GetPrefixRangeEnd(prefix)), Fragment: true,
		}}})
	}
	for err == nil {
		var response *pb.WatchResponse
		if response, err = stream.Recv(); err != nil || response.Canceled {
			break
		}
		if response.Created {
			began, err = true, read()
		}
		for _, e := range response.Events {
			event(e)
		}
	}
	return began
}
