package scanner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	page          = 512
	dispatchEvery = 250 * time.Millisecond
)

// nextLook returns when a child is due, or zero for never.
func (c Config) nextLook(r *record, now time.Time) time.Time {
	var next time.Time
	switch {
	case c.Interval == 0:
	case r.Scanned.IsZero():
		next = now
	case r.Notifies:
		next = r.Scanned.Add(max(c.Interval, c.NotifiedInterval))
	default:
		next = r.Scanned.Add(c.Interval)
	}
	for _, kind := range c.Kinds {
		if retry := r.track(kind).Retry; !retry.IsZero() && (next.IsZero() || retry.Before(next)) {
			next = retry
		}
	}
	return next
}

// discover puts new children on the schedule. Its first pass also moves those
// whose time was set under another interval.
func (s *Scanner) discover(ctx context.Context) {
	for all := true; ; {
		started := time.Now()
		err := s.enlist(ctx, all)
		s.check(ctx, err)
		if all = all && err != nil; !all && s.config.Interval == 0 {
			return
		}
		// Walking a large zone is to take a small share of the time.
		pause := min(max(200*time.Since(started), 5*time.Second), time.Hour)
		if !sleep(ctx, min(pause, max(s.config.Interval, time.Second))) {
			return
		}
	}
}

func (s *Scanner) enlist(ctx context.Context, all bool) error {
	for after := dnsname.Root; ctx.Err() == nil; {
		children, err := s.parent.Children(ctx, after, page)
		if err != nil {
			return fmt.Errorf("cannot list the children: %w", err)
		} else if len(children) == 0 {
			break
		}
		if after = children[len(children)-1]; !all {
			if children, err = s.ledger.unknown(children); err != nil {
				return err
			}
		}
		for _, child := range children {
			if err := s.reschedule(child); err != nil {
				return err
			}
		}
	}
	return s.ledger.flush()
}

func (s *Scanner) reschedule(child dnsname.Name) error {
	unlock, _ := s.ledger.tryLock(child)
	if unlock == nil {
		return nil // it is being scanned, which sets its time
	}
	defer unlock()
	now := s.now()
	r, _, err := s.ledger.load(child)
	next := s.config.nextLook(&r, now)
	if overdue := !next.IsZero() && !next.After(now); err != nil || next.Equal(r.Due) || overdue && !r.Due.IsZero() && !r.Due.After(now) {
		return err
	}
	r.Due = next
	return s.ledger.save(child, &r)
}

// dispatch hands the children that are due to the workers, one page in memory at a time.
func (s *Scanner) dispatch(ctx context.Context, workers chan<- dnsname.Name) {
	for cursor := ""; ; {
		children, next, err := s.ledger.due(cursor, s.now(), page)
		s.check(ctx, err)
		for _, child := range children {
			select {
			case workers <- child:
			case <-ctx.Done():
				return
			}
		}
		if cursor = next; len(children) < page {
			if cursor = ""; !sleep(ctx, dispatchEvery) {
				return
			}
		}
	}
}

func (s *Scanner) scanDue(ctx context.Context, child dnsname.Name) {
	unlock, _ := s.ledger.tryLock(child)
	if unlock == nil {
		return
	}
	defer unlock()
	r, _, err := s.ledger.load(child)
	if now := s.now(); err == nil && !r.Due.IsZero() && !r.Due.After(now) {
		if r.Due = s.config.nextLook(&r, now); r.Due.IsZero() || r.Due.After(now) { // set under another interval
			err = s.ledger.save(child, &r)
		} else {
			err = (&visit{Scanner: s, child: child, trigger: BySchedule, record: r}).run(ctx, s.config.Kinds)
		}
	}
	s.checkVisit(ctx, child, err)
}

// checkVisit reports a fault. That a child has gone meanwhile is none.
func (s *Scanner) checkVisit(ctx context.Context, child dnsname.Name, err error) {
	if _, gone := errors.AsType[*delegation.Refusal](err); err != nil && !gone {
		s.check(ctx, fmt.Errorf("scan of %s: %w", child, err))
	}
}
