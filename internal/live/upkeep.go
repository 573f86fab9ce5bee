package live

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/zonecut/zonecut/internal/signer"
)

const (
	// renewalBatch is how many names one version renews: some tens of
	// milliseconds, which is how long a change may have to wait for it.
	renewalBatch = 500
	// lookEvery bounds a sleep, for gates that open and clocks that jump.
	lookEvery = time.Minute
)

// upkeep is the state of the background work on a signed zone.
type upkeep struct {
	status atomic.Pointer[SigningStatus]
	poke   chan struct{}

	// The zone's writing lock guards the rest.
	serving     time.Time
	generations uint64
	// resigned is the generation of keys that is known to sign everything.
	resigned uint64
	expires  time.Time
	warnings []string
}

func (u *upkeep) servingSince(now time.Time) time.Time {
	if u.serving.IsZero() {
		return now
	}
	return u.serving
}

func (u *upkeep) nextGeneration() uint64 {
	u.generations++
	return u.generations
}

// RecheckKeys has the rollovers look at their gates now. It does not block.
func (z *Zone) RecheckKeys() {
	select {
	case z.upkeep.poke <- struct{}{}:
	default:
	}
}

// startUpkeep renews signatures and rolls keys until ctx ends. The caller holds z.writing.
func (z *Zone) startUpkeep(ctx context.Context) {
	config := z.config.Sign
	if config == nil {
		return
	}
	for _, tag := range config.named() {
		if status, ok := z.Signing(); ok && !slices.ContainsFunc(status.Keys, func(key KeyStatus) bool { return key.Tag == tag }) {
			z.log.Warningf("Zone %s has no key %d, or not any more: the line that names it does nothing", z.origin, tag)
		}
	}
	z.background.Go(func() {
		keeper := &keeper{Zone: z, config: config}
		for ctx.Err() == nil {
			timer := time.NewTimer(min(time.Until(keeper.tend(ctx)), lookEvery))
			select {
			case <-ctx.Done():
			case <-timer.C:
			case <-z.upkeep.poke:
			}
			timer.Stop()
		}
		z.RecheckKeys() // in case it took a poke that was meant for its successor
	})
}

// keeper does the upkeep under one configuration.
type keeper struct {
	*Zone
	config   *Signing
	surveyAt time.Time
}

// tend does what is due, and returns when to come again. Renewal and rollovers
// fail apart, so that a key that cannot be made lets no signature expire.
func (k *keeper) tend(ctx context.Context) time.Time {
	// Gathering what comes due spares secondaries a version for each signature.
	pause := max(min(k.config.Refresh, (k.config.Validity-k.config.Refresh)/2)/64, 200*time.Millisecond)
	retry := func(what string, err error) time.Time {
		if ctx.Err() == nil {
			k.log.Errorf("Zone %s: cannot %s, and will try again: %v", k.origin, what, err)
		}
		return time.Now().Add(min(8*pause, lookEvery))
	}
	state, resigned := k.state()
	if state.signer == nil { // a secondary that has no copy yet
		return time.Now().Add(lookEvery)
	}
	if !resigned || !time.Now().Round(0).Before(k.surveyAt) {
		if due, err := k.renew(ctx, state); err != nil {
			k.surveyAt = retry("renew its signatures", err)
		} else if k.surveyAt = time.Now().Round(0).Add(pause); due.After(k.surveyAt) {
			k.surveyAt = due
		}
	}
	var wake time.Time
	if err := k.do(ctx, chores{keys: true}); err != nil {
		wake = retry("roll its keys", err)
	} else {
		state, _ = k.state()
		wake = state.wake
	}
	if wake.IsZero() || k.surveyAt.Before(wake) {
		return k.surveyAt
	}
	return wake
}

func (k *keeper) state() (state derived, resigned bool) {
	k.writing.Lock()
	defer k.writing.Unlock()
	return k.head.derived, k.upkeep.resigned == k.head.derived.generation
}

// renew signs what is due, in batches, and returns when more will be.
func (k *keeper) renew(ctx context.Context, state derived) (time.Time, error) {
	// What is signed from now on lasts at least so long.
	survey := signer.Survey{Expires: time.Now().Add((k.config.Validity + k.config.Refresh) / 2).Truncate(time.Second)}
	renewed, reported := 0, time.Now()
	for {
		due := survey.Next(state.signer, k.Snapshot(), time.Now(), renewalBatch)
		if len(due) == 0 {
			break
		}
		if err := k.do(ctx, chores{renew: due}); err != nil {
			return time.Time{}, err
		}
		if renewed += len(due); time.Since(reported) >= progressEvery {
			reported = time.Now()
			k.log.Infof("Zone %s: renewing signatures, %d names so far", k.origin, renewed)
		}
	}
	k.writing.Lock()
	defer k.writing.Unlock()
	if ctx.Err() == nil {
		k.upkeep.resigned, k.upkeep.expires = state.generation, survey.Expires
	}
	return survey.Expires.Add(-k.config.Refresh), nil
}

// do commits a version that has no edit of its own.
func (z *Zone) do(ctx context.Context, work chores) error {
	z.writing.Lock()
	defer z.writing.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if z.head.derived.signer == nil {
		return fmt.Errorf("%s: %w", z.origin, ErrNotSigning)
	}
	d := z.begin(z.config)
	d.chores = work
	return z.commit(d)
}
