// Package validate judges DNSSEC data by RFC 4035, RFC 5155, RFC 6840 and
// draft-ietf-deleg-09 section 5.4. It does no I/O: it takes one server's records
// and a DS set that the caller trusts. A nil error always means that the data
// was proven, and the work that hostile data can cause is bounded by Limits.
package validate

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// State is the outcome of validation (RFC 4035 section 4.3). States are ordered
// from the least to the most trusted, so min gives the state of a chain.
type State uint8

// The four outcomes.
const (
	// Bogus data should have validated, and did not.
	Bogus State = iota
	// Indeterminate data has no trust anchor above it, or could not be judged.
	Indeterminate
	// Insecure data is proven to lie outside the chain of trust.
	Insecure
	// Secure data has a chain of signatures from a trust anchor.
	Secure
)

// String returns the state's name in lower case.
func (s State) String() string {
	return [...]string{"bogus", "indeterminate", "insecure", "secure"}[s]
}

// MarshalText gives the name to JSON.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

var (
	// ErrBogus is in every error that means Bogus.
	ErrBogus = errors.New("bogus")
	// ErrNoUsableDS means that no DS has a supported algorithm and digest. A
	// resolver takes such a zone as insecure (RFC 4035 section 5.2).
	ErrNoUsableDS = errors.New("no DS record has a supported algorithm and digest type")
	// ErrDELEGOnly comes with ErrBogus when a denial rests on the NSEC or NSEC3
	// of a DELEG-only cut: the reply was made for a client that lacks DELEG.
	ErrDELEGOnly = errors.New("delegated by DELEG only")
	// ErrSilentOnDS comes with ErrBogus when a referral is sound but neither has
	// a DS nor denies it. The answer to a DS query may still settle that.
	ErrSilentOnDS = errors.New("neither a DS nor a proof that there is none")
)

func bogusf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrBogus, fmt.Errorf(format, args...))
}

// LimitError says that work was given up. It is no verdict on the data.
type LimitError struct {
	Limit string
	Max   int
}

func (e *LimitError) Error() string {
	return fmt.Sprintf("over the limit of %d %s", e.Max, e.Limit)
}

// IsLimit reports whether err is or wraps a LimitError.
func IsLimit(err error) bool { return errors.As(err, new(*LimitError)) }

// Limits bound the work of one Validator. A zero field takes its default.
type Limits struct {
	Signatures      int // signature checks in all
	CollidingKeys   int // keys of a zone with one key tag and algorithm
	NSEC3Iterations int // extra iterations of one hash
	NSEC3Hashes     int // names hashed in all
}

// Validator holds the time and the budget of one job. It is not safe for
// concurrent use; the Keys that it returns are.
type Validator struct {
	now    time.Time
	limits Limits

	signatures, hashes int
	spent              error
}

// New returns a Validator that judges signatures as of now.
func New(now time.Time, limits Limits) *Validator {
	return &Validator{now: now, limits: Limits{
		Signatures:      cmp.Or(limits.Signatures, 200),
		CollidingKeys:   cmp.Or(limits.CollidingKeys, 4),
		NSEC3Iterations: cmp.Or(limits.NSEC3Iterations, 150),
		NSEC3Hashes:     cmp.Or(limits.NSEC3Hashes, 500),
	}}
}

// Spent returns the LimitError of a budget that has run out, or nil.
func (v *Validator) Spent() error { return v.spent }

func (v *Validator) spend(used *int, limit int, what string) error {
	if *used++; *used > limit && v.spent == nil {
		v.spent = &LimitError{what, limit}
	}
	return v.spent
}
