package etcdstore

import (
	"context"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A request is 8 bytes of the time left, or of zero, and then the message. A
// reply is 8 bytes of the leader's position, an outcome, and then the message.
const (
	requestHeader = 8
	replyHeader   = 9

	answered  = 'a'
	busy      = 'b'
	oversized = 'o'
)

// message is a request or a reply as etcd holds it.
type message struct {
	key   string
	value []byte
	lease clientv3.LeaseID
}

// receive passes on each key under prefix at least once, unless it is deleted
// first. After a gap in the watch it reads only those that are wanted.
func (r remote) receive(ctx context.Context, prefix string, wanted func(key string) bool, put func(message), deleted func(key string)) {
	r.watch(ctx, prefix, func() error {
		keys, err := r.get(ctx, prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly())
		if err != nil {
			return err
		}
		for _, listed := range keys.Kvs {
			if !wanted(string(listed.Key)) {
				continue
			}
			response, err := r.get(ctx, string(listed.Key))
			if err != nil {
				return err
			}
			for _, kv := range response.Kvs {
				put(message{string(kv.Key), kv.Value, clientv3.LeaseID(kv.Lease)})
			}
		}
		return nil
	}, func(event *mvccpb.Event) {
		if kv := event.Kv; event.Type == clientv3.EventTypeDelete {
			deleted(string(kv.Key))
		} else {
			put(message{string(kv.Key), kv.Value, clientv3.LeaseID(kv.Lease)})
		}
	})
}
