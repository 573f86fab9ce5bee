package etcdstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

// maxBatch is how many calls of Update may share one entry.
const maxBatch = 256

var (
	errUnchanged = errors.New("nothing to commit")
	errSpoiled   = errors.New("a write failed halfway")
)

// update is a call of Update. Whoever holds Store.writing may carry it out.
type update struct {
	write func(store.Tx) error
	term  *term // nil if unfenced
	done  bool
	err   error
}

// Update commits what write did, if this replica leads. Calls that wait at the
// same time share one entry, so write may run on another caller's goroutine.
func (s *Store) Update(write func(store.Tx) error) error {
	s.mu.Lock()
	u := &update{write: write, term: s.term}
	if u.term == nil || !u.term.open || u.term.ctx.Err() != nil {
		defer s.mu.Unlock()
		return notLeader(s.trouble)
	}
	s.queue = append(s.queue, u)
	s.mu.Unlock()

	s.writing.Lock()
	defer s.writing.Unlock()
	for !u.done {
		s.mu.Lock()
		s.queue = slices.DeleteFunc(s.queue, func(u *update) bool { return u.done })
		n := 1
		for n < min(len(s.queue), maxBatch) && s.queue[n].term == s.queue[0].term {
			n++
		}
		batch := slices.Clone(s.queue[:n])
		s.mu.Unlock()
		s.commit(batch, false)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = slices.DeleteFunc(s.queue, func(u *update) bool { return u.done })
	return u.err
}

func notLeader(cause error) error {
	if cause == nil {
		return store.ErrNotLeader
	}
	// The cause may be an ErrUncertain, which this is not.
	return fmt.Errorf("%w: %s", store.ErrNotLeader, cause.Error())
}

// UpdateUnfenced is Update for any replica. While etcd is away, a write that
// changes nothing succeeds on the copy, so that a replica can start.
func (s *Store) UpdateUnfenced(write func(store.Tx) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.obstacle() == nil {
		if _, err := s.sync(); errors.Is(err, errAway) {
			s.setTrouble(err)
			s.poke()
		} else if err != nil {
			return err
		}
	}
	u := &update{write: write}
	for !u.done {
		s.commit([]*update{u}, false)
	}
	return u.err
}

// obstacle is why a write is bound to fail.
func (s *Store) obstacle() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(context.Cause(s.ctx), s.trouble, s.damage)
}

// commit finishes at least one of the updates, which have one term. The caller holds writing.
func (s *Store) commit(batch []*update, evenIfEmpty bool) {
	t := batch[0].term
	var err error
	for began := time.Now(); ; {
		var ran []*update
		if ran, err = s.attempt(batch, evenIfEmpty); errors.Is(err, errSpoiled) {
			return
		}
		if !errors.Is(err, errMoved) {
			batch = ran
			break
		}
		if err = s.overtaken(t); err != nil {
			break
		}
		if time.Since(began) > 10*s.patience {
			err = errors.New("other replicas keep writing first")
			break
		}
	}
	if outage, ok := errors.AsType[outageError](err); ok {
		s.setTrouble(outage)
		s.poke()
	}
	if t != nil && errors.Is(err, store.ErrUncertain) {
		t.end(err)
	}
	for _, u := range batch {
		// A write that failed by itself may have read what is now undone.
		u.done, u.err = true, cmp.Or(err, u.err)
	}
}

// overtaken catches up after etcd has turned down an entry, and tells if another try is pointless.
func (s *Store) overtaken(t *term) error {
	seen, err := s.sync()
	if err == nil && t != nil && seen.leader() != t.candidate {
		t.end(errDeposed)
		return notLeader(errDeposed)
	}
	return err
}

// attempt runs writes on the copy, and commits them to etcd and then to the
// copy. It returns the updates that the outcome applies to.
func (s *Store) attempt(batch []*update, evenIfEmpty bool) (ran []*update, err error) {
	t, ran := batch[0].term, batch
	var fence *candidate
	if t != nil {
		if t.ctx.Err() != nil {
			return ran, notLeader(context.Cause(t.ctx))
		}
		fence = &t.candidate
	}
	db, at := s.local()
	touched, appended := touched{}, false
	var running *update
	err = db.Update(func(tx store.Tx) error {
		r := &recorder{reader: s.reader(db, tx), tx: tx, changed: touched.add}
		if t != nil {
			r.changed = func(store.Table, string) {}
		}
		for i, u := range batch {
			before := len(r.changes)
			if running = u; before > partSize {
				ran = batch[:i]
				break
			}
			if u.err = u.write(r); u.err != nil && len(r.changes) > before {
				return u.err
			}
		}
		if running = nil; len(r.changes) == 0 && !evenIfEmpty {
			return errUnchanged
		}
		if err := s.obstacle(); err != nil {
			return errors.New(err.Error()) // whatever that was, this write has plainly failed
		}
		after, e := at.Mark, newEntry(at.Mark, s.writer, r.changes)
		if at, err = at.advance(tx, e.Mark); err != nil {
			return err
		}
		err := s.appendEntry(s.ctx, after, e, fence)
		appended = err == nil
		return err
	})
	switch {
	case running != nil && running == batch[0]:
		running.done, running.err = true, err
		return nil, errSpoiled
	case running != nil:
		// It failed on top of writes that are not committed yet: those go first.
		return s.attempt(batch[:slices.Index(batch, running)], evenIfEmpty)
	case errors.Is(err, errUnchanged):
		return ran, nil
	case err != nil && appended:
		err = fmt.Errorf("cannot write the copy %s: %w", s.path, err)
		s.setTrouble(err)
		s.poke()
		return ran, fmt.Errorf("%w: %w", store.ErrUncertain, err)
	case err == nil:
		s.watches.notify(touched.has)
		s.set(func() { s.at = at })
	}
	return ran, err
}
