package etcdstore

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// partSize is the most data in one key, and pageSize the most in one response.
	partSize = 256 << 10
	pageSize = 4 * partSize
)

var (
	errGone  = errors.New("a part of the log or the snapshot is missing")
	errSwept = errors.New("an upload to etcd stalled for so long that it was cleared away")
)

// blob describes data that is kept in parts or, if it has no name, beside its description.
type blob struct {
	Name   string `json:"name,omitempty"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

func (r remote) partsOf(name string) string { return r.prefix + partKeys + name + "/" }

func (r remote) partKey(name string, number int64) string {
	return fmt.Sprintf("%s%08x", r.partsOf(name), number)
}

// upload is a Writer that makes a blob. Its marker is the right to the parts:
// the transaction that names the blob takes the marker away, and so does the one
// that discards the parts, so only one of them can succeed.
type upload struct {
	remote
	ctx     context.Context
	name    string
	size    int64
	digest  hash.Hash
	pending []byte
	err     error
}

func (r remote) newUpload(ctx context.Context, name string) *upload {
	return &upload{remote: r, ctx: ctx, name: name, digest: sha256.New()}
}

func (u *upload) marker() string { return u.prefix + uploadKeys + u.name }

func (u *upload) Write(data []byte) (int, error) {
	u.digest.Write(data)
	for rest := data; len(rest) > 0 && u.err == nil; {
		if len(u.pending) == partSize {
			u.flush()
		}
		n := min(len(rest), partSize-len(u.pending))
		u.pending, rest = append(u.pending, rest[:n]...), rest[n:]
	}
	if u.err != nil {
		return 0, u.err
	}
	return len(data), nil
}

func (u *upload) flush() {
	key, first := u.partKey(u.name, u.size/partSize), u.size == 0
	condition := exists(u.marker())
	if first {
		// A late repeat must not bring back the marker of a blob that is in use.
		condition = absent(key)
	}
	var stored bool
	stored, _, u.err = u.txn(u.ctx, when(condition), clientv3.OpPut(key, string(u.pending)), clientv3.OpPut(u.marker(), ""))
	if u.err == nil && !stored && !first {
		u.err = errSwept
	}
	u.size += int64(len(u.pending))
	u.pending = u.pending[:0]
}

func (u *upload) finish() (blob, error) {
	if u.err == nil {
		u.flush()
	}
	return blob{Name: u.name, Size: u.size, SHA256: hex.EncodeToString(u.digest.Sum(nil))}, u.err
}

// abandon discards the parts unless they are in use. If it fails, the leader's sweep does it.
func (u *upload) abandon() {
	if u.size > 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(u.ctx), time.Second)
		defer cancel()
		_ = u.discard(ctx, u.name, exists(u.marker()))
	}
}

func (r remote) discard(ctx context.Context, name string, condition clientv3.Cmp) error {
	_, _, err := r.txn(ctx, when(condition), clientv3.OpDelete(r.prefix+uploadKeys+name), clientv3.OpDelete(r.partsOf(name), clientv3.WithPrefix()))
	return err
}

// download is a Reader of a blob's parts, which checks them at their end.
type download struct {
	remote
	ctx     context.Context
	blob    blob
	fetched int64
	digest  hash.Hash
	pending []byte
	err     error
}

func (r remote) newDownload(ctx context.Context, b blob) *download {
	return &download{remote: r, ctx: ctx, blob: b, digest: sha256.New()}
}

func (d *download) Read(into []byte) (int, error) {
	if len(d.pending) == 0 && d.err == nil {
		d.err = d.fetch()
	}
	if d.err != nil {
		return 0, d.err
	}
	n := copy(into, d.pending)
	d.pending = d.pending[n:]
	return n, nil
}

func (d *download) fetch() error {
	if d.fetched == d.blob.Size {
		return io.EOF
	}
	first := d.fetched / partSize
	response, err := d.get(d.ctx, d.partKey(d.blob.Name, first), clientv3.WithRange(d.partKey(d.blob.Name, first+pageSize/partSize)))
	if err != nil {
		return err
	}
	page := make([]byte, 0, len(response.Kvs)*partSize)
	for _, kv := range response.Kvs {
		page = append(page, kv.Value...)
	}
	if int64(len(page)) != min(pageSize, d.blob.Size-d.fetched) {
		return errGone
	}
	d.digest.Write(page)
	d.pending, d.fetched = page, d.fetched+int64(len(page))
	if d.fetched == d.blob.Size && hex.EncodeToString(d.digest.Sum(nil)) != d.blob.SHA256 {
		return broken("the keys under %s fail their checksum", d.partsOf(d.blob.Name))
	}
	return nil
}
