package resolver

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/reach"
	"github.com/zonecut/zonecut/internal/validate"
)

var (
	// ErrNoAddress means that a host has neither A nor AAAA records.
	ErrNoAddress = errors.New("has no address")
	// ErrForwarderLacksDELEG means that a name is out of a forwarder's sight.
	ErrForwarderLacksDELEG = errors.New("the forwarder does not know DELEG")
	// ErrCycle means that the servers of a zone can be found only by asking them.
	ErrCycle = errors.New("a cycle of delegations")
)

// NoServerError says that no server of a zone gave a usable reply. errors.Is
// sees through it to the causes, such as reach.ErrGuarded.
type NoServerError struct {
	Zone   dnsname.Name
	Via    Via
	Causes []error
}

func (e *NoServerError) Error() string {
	texts := make([]string, len(e.Causes))
	for i, cause := range e.Causes {
		texts[i] = cause.Error()
	}
	what := fmt.Sprintf("no usable server for %s", e.Zone)
	switch e.Via {
	case ViaForwarder:
		what = "no usable forwarder"
	case ViaDELEG:
		what += " in its DELEG, which rules out NS"
	default:
	}
	return what + ": " + strings.Join(texts, "; ")
}

func (e *NoServerError) Unwrap() []error { return e.Causes }

const maxCauses = 6

// noServer keeps the most telling causes, and flattens those of nested lookups
// so that a tangle of delegations cannot make the error itself large.
func noServer(at *cut, causes []error) error {
	var flat []error
	for _, cause := range causes {
		if nested, ok := errors.AsType[*NoServerError](cause); ok {
			flat = append(flat, nested.Causes...)
		} else {
			flat = append(flat, cause)
		}
	}
	slices.SortStableFunc(flat, func(a, b error) int { return cmp.Compare(rank(a), rank(b)) })
	failure, seen := &NoServerError{Zone: at.Zone, Via: at.via}, map[string]bool{}
	for _, cause := range flat {
		if text := cause.Error(); !seen[text] && len(failure.Causes) < maxCauses {
			seen[text], failure.Causes = true, append(failure.Causes, cause)
		}
	}
	return failure
}

func rank(cause error) int {
	switch {
	case validate.IsLimit(cause):
		return 0
	case errors.Is(cause, ErrCycle):
		return 1
	case errors.Is(cause, reach.ErrUnroutable):
		return 3
	}
	return 2
}

func overLimit(limit int, what string) error { return &validate.LimitError{Limit: what, Max: limit} }
