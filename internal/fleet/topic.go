package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
	"time"
)

// Topic is a kind of request that only the leader can answer. Both types travel
// as JSON. A nil *Topic is that of a server on its own.
type Topic[Request, Reply any] struct {
	replica *Replica
	name    string
	answer  func(context.Context, Request) Reply
}

// NewTopic returns a topic whose name is the same at every replica. The first
// word of that is its kind.
func NewTopic[Request, Reply any](replica *Replica, name string, answer func(context.Context, Request) Reply) *Topic[Request, Reply] {
	return &Topic[Request, Reply]{replica: replica, name: name, answer: answer}
}

type answerer struct {
	answer func(context.Context, json.RawMessage) (json.RawMessage, error)
}

// envelope is a request, or a reply, on its way.
type envelope struct {
	Topic   string          `json:"topic,omitempty"`
	Content json.RawMessage `json:"content,omitempty"`
	Failure string          `json:"failure,omitempty"`
	// Untouched is set if the request was not looked at, and is for the next leader.
	Untouched bool `json:"untouched,omitempty"`
}

// Open has this topic, in place of any other of its name, answer the other replicas.
func (t *Topic[Request, Reply]) Open() (shut func()) {
	r := t.replica
	if r == nil {
		return func() {}
	}
	own := &answerer{func(ctx context.Context, content json.RawMessage) (json.RawMessage, error) {
		var request Request
		if err := json.Unmarshal(content, &request); err != nil {
			return nil, err
		}
		return json.Marshal(t.answer(ctx, request))
	}}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answers[t.name] = own
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.answers[t.name] == own {
			delete(r.answers, t.name)
		}
	}
}

func (r *Replica) dispatch(ctx context.Context, message []byte) []byte {
	var request, reply envelope
	err := json.Unmarshal(message, &request)
	if err == nil {
		reply.Content, err = r.answer(ctx, request)
	}
	if err != nil {
		reply = envelope{Failure: err.Error(), Untouched: errors.Is(err, errResigned)}
	}
	message, _ = json.Marshal(reply) // its content is JSON already
	return message
}

// topicGrace is how long a request waits for its topic, since a replica leads
// from a little before its topics open until a little after they are shut.
const topicGrace = time.Second

var errResigned = errors.New("it no longer leads")

func (r *Replica) answer(ctx context.Context, request envelope) (content json.RawMessage, err error) {
	// CoreDNS does the same for the messages that come to it directly.
	defer func() {
		if cause := recover(); cause != nil {
			r.log.Errorf("Recovered from panic in %s: %v\n%s", request.Topic, cause, debug.Stack())
			err = errors.New("it has failed; see its log")
		}
	}()
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		r.mu.Lock()
		found := r.answers[request.Topic]
		r.mu.Unlock()
		switch {
		case found != nil:
			return found.answer(ctx, request.Content)
		case ctx.Err() != nil:
			return nil, errResigned
		case time.Since(began) > topicGrace:
			return nil, fmt.Errorf("its Corefile has no %s", request.Topic)
		}
	}
}

// Enter is that of the topic's replica.
func (t *Topic[Request, Reply]) Enter(ctx context.Context) (within context.Context, leave func(), leading bool) {
	if t == nil {
		return ctx, func() {}, true
	}
	return t.replica.Enter(ctx)
}

// Ask returns the leader's reply, be that this replica or another.
func (t *Topic[Request, Reply]) Ask(ctx context.Context, request Request) (reply Reply, err error) {
	if within, leave, leading := t.Enter(ctx); leading {
		defer leave()
		return t.answer(within, request), nil
	}
	message, err := t.pack(request)
	if err != nil {
		return reply, err
	}
	return t.pass(ctx, message)
}

func (t *Topic[Request, Reply]) pack(request Request) ([]byte, error) {
	content, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{Topic: t.name, Content: content})
}

func (t *Topic[Request, Reply]) pass(ctx context.Context, message []byte) (reply Reply, err error) {
	var answer envelope
	for again := true; again; again = answer.Untouched && ctx.Err() == nil {
		replied, err := t.replica.store.Ask(ctx, message)
		if err != nil {
			return reply, err
		}
		answer = envelope{}
		if err := json.Unmarshal(replied, &answer); err != nil {
			return reply, fmt.Errorf("the leader's reply cannot be read: %w", err)
		}
	}
	if answer.Failure != "" {
		return reply, fmt.Errorf("the leader cannot answer: %s", answer.Failure)
	}
	err = json.Unmarshal(answer.Content, &reply)
	return reply, err
}
