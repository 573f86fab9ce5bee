package host

import (
	"context"
	"fmt"

	"github.com/zonecut/zonecut/internal/fleet"
)

// Replica returns the block's part in a fleet, or nil. Like all in this file, it
// is for after Store.
func (b *Block) Replica() *fleet.Replica { return b.opened.replica }

// Lead is Go for work that one replica of a fleet does: it runs once in each of
// this replica's terms.
func (b *Block) Lead(work func(context.Context)) {
	b.Go(func(ctx context.Context) { b.Replica().WhileLeading(ctx, work) })
}

type holderKey struct{ holder fleet.Holder }

type closer func()

func (c closer) Close() error { c(); return nil }

// Hold has a resource from Share lead and follow as the replica does.
func (b *Block) Hold(holder fleet.Holder) error {
	_, err := Share(b, holderKey{holder}, func() (closer, error) { return b.Replica().Join(holder) })
	return err
}

type topicKey struct {
	replica *fleet.Replica
	name    string
}

// Relay returns the way to answer as the fleet's leader has it. The name says
// which directive of the Corefile that is.
func Relay[Request, Reply any](b *Block, name string, answer func(context.Context, Request) Reply) *fleet.Topic[Request, Reply] {
	// Blocks may have one directive with different policies, which go by their order.
	uses := Once(b, topicKey{b.Replica(), name}, func() *int { return new(int) })
	if *uses++; *uses > 1 {
		name = fmt.Sprintf("%s (number %d)", name, *uses)
	}
	topic, shut := fleet.NewTopic(b.Replica(), name, answer), func() {}
	if b.Replica() != nil {
		b.On(Activate, "zonecut", func() error { shut = topic.Open(); return nil })
		b.Go(func(ctx context.Context) { <-ctx.Done(); shut() })
	}
	return topic
}
