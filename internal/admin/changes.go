package admin

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
)

// Changes lists the changes that wait: for a person, or on their way out.
type Changes struct {
	Held   []parent.HeldChange   `json:"held"`
	Queued []parent.QueuedChange `json:"queued"`
}

func (a *API) listChanges(r *http.Request) (Changes, error) {
	zones, child, err := a.selected(r, needsParent)
	if err != nil {
		return Changes{}, err
	}
	return changesOf(zones, child)
}

// changesOf takes the root for all children, or else a child and its one zone.
func changesOf(zones []*Zone, child dnsname.Name) (Changes, error) {
	all := Changes{Held: []parent.HeldChange{}, Queued: []parent.QueuedChange{}}
	if child != dnsname.Root {
		own, err := zones[0].Parent.BacklogOf(child)
		return Changes{append(all.Held, own.Held...), append(all.Queued, own.Queued...)}, err
	}
	for _, z := range zones {
		held, err := z.Parent.Held()
		if err != nil {
			return all, err
		}
		queued, err := z.Parent.Queued()
		if err != nil {
			return all, err
		}
		all.Held, all.Queued = append(all.Held, held...), append(all.Queued, queued...)
	}
	return all, nil
}

// Decision is what became of a change that the operator decided on.
type Decision struct {
	ID      string        `json:"id"`
	Verdict audit.Verdict `json:"verdict"`
	Change  string        `json:"change,omitempty"`
}

func (a *API) approveChange(r *http.Request) (Decision, error) {
	return a.decide(r, func(z *Zone, id string) (Decision, error) {
		outcome, err := z.Parent.Approve(r.Context(), id, caller(r), z.Guarantor)
		if err == nil && outcome.Refusal != nil {
			err = failure(http.StatusConflict, "the change was not made: %v", outcome.Refusal)
		}
		return Decision{ID: id, Verdict: outcome.Verdict, Change: outcome.Change.String()}, err
	})
}

func (a *API) rejectChange(r *http.Request) (Decision, error) {
	return a.decide(r, func(z *Zone, id string) (Decision, error) {
		return Decision{ID: id, Verdict: audit.Rejected}, z.Parent.Reject(id, caller(r))
	})
}

// decide finds the zone that has a change.
func (a *API) decide(r *http.Request, in func(z *Zone, id string) (Decision, error)) (decision Decision, err error) {
	zones, _, err := a.selected(r, needsParent)
	if err != nil {
		return decision, err
	}
	for _, z := range zones {
		if decision, err = in(z, r.URL.Query().Get("id")); !errors.Is(err, parent.ErrNoSuchChange) {
			break
		}
	}
	return decision, err
}

const (
	defaultEntries = 50
	maxEntries     = 10_000
)

func (a *API) readAudit(r *http.Request) ([]audit.Entry, error) {
	zones, child, err := a.selected(r, needsParent)
	if err != nil {
		return nil, err
	}
	query, err := auditQuery(r)
	if err != nil {
		return nil, err
	}
	query.Child = child
	return newestEntries(zones, query)
}

// newestEntries runs a query over several zones.
func newestEntries(zones []*Zone, query audit.Query) (entries []audit.Entry, err error) {
	entries = []audit.Entry{}
	for i := 0; err == nil && i < len(zones); i++ {
		var own []audit.Entry
		if query.Zone = zones[i].Origin; len(entries) == query.Limit {
			query.Since = entries[len(entries)-1].Time
		}
		own, err = audit.Read(zones[i].Parent.Store(), query)
		entries = append(entries, own...)
		slices.SortStableFunc(entries, func(a, b audit.Entry) int { return b.Time.Compare(a.Time) })
		entries = entries[:min(len(entries), query.Limit)]
	}
	return entries, err
}

func auditQuery(r *http.Request) (query audit.Query, err error) {
	parameters := r.URL.Query()
	query = audit.Query{Limit: defaultEntries, ChangesOnly: parameters.Get("changes") == "true"}
	if text := parameters.Get("limit"); text != "" {
		if query.Limit, err = strconv.Atoi(text); err != nil || query.Limit < 1 || query.Limit > maxEntries {
			return query, failure(http.StatusBadRequest, "the limit is a number from 1 to %d; page with before", maxEntries)
		}
	}
	for key, bound := range map[string]*time.Time{"since": &query.Since, "before": &query.Before} {
		if text := parameters.Get(key); text != "" && bound.UnmarshalText([]byte(text)) != nil {
			return query, failure(http.StatusBadRequest, "%s is a time such as 2030-01-02T15:04:05Z", key)
		}
	}
	return query, nil
}
