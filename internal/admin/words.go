package admin

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// ListWords gives a shell's completion the names or IDs that start alike. If it
// cannot give all it gives none, for a shell would fill in what the few have in common.
var ListWords = Route{http.MethodGet, "/v1/words"}

const maxWords = 100

// WordKind is what ListWords is asked for.
type WordKind string

// The kinds.
const (
	LiveZones      WordKind = "live-zones"
	SignedZones    WordKind = "signed-zones"
	ParentZones    WordKind = "parent-zones"
	AgentZones     WordKind = "agent-zones"
	SyncedZones    WordKind = "synced-zones"
	Children       WordKind = "children"
	HeldChanges    WordKind = "held-changes"
	WaitingChanges WordKind = "waiting-changes"
)

// Word is one choice.
type Word struct {
	Text  string `json:"text"`
	About string `json:"about,omitempty"`
}

func (a *API) listWords(r *http.Request) ([]Word, error) {
	kind, start := WordKind(r.URL.Query().Get("kind")), strings.ToLower(r.URL.Query().Get("start"))
	words, zones, searched, partial := []Word{}, a.pageZones(), 0, false
	add := func(text, about string) {
		if strings.HasPrefix(text, start) {
			words, partial = append(words, Word{text, about}), partial || len(words) >= maxWords
		}
	}
	zoneNeeds := map[WordKind]need{LiveZones: needsLive, SignedZones: needsSigner, ParentZones: needsParent, AgentZones: needsAgent}
	needed, isZones := zoneNeeds[kind]
	if !isZones && !slices.Contains([]WordKind{SyncedZones, Children, HeldChanges, WaitingChanges}, kind) {
		return nil, failure(http.StatusBadRequest, "%q is no kind of word", kind)
	}
	for _, name := range slices.Sorted(maps.Keys(zones)) {
		switch z := zones[name]; {
		case isZones && needed.has(z.Zone), kind == SyncedZones && z.synced != nil:
			add(name.String(), "")
		case z.Parent == nil:
		case kind == Children:
			children, more := childrenStarting(r.Context(), z.Zone, start)
			searched++
			partial = more || searched > maxSearched
			for _, child := range children {
				add(child.String(), "")
			}
		case kind == HeldChanges || kind == WaitingChanges:
			backlog, err := z.Parent.Backlog(maxWords)
			if err != nil {
				return nil, err
			}
			partial = backlog.HeldTotal > maxWords || kind == WaitingChanges && backlog.QueuedTotal > maxWords
			for _, held := range backlog.Held {
				add(held.ID, held.Child.String())
			}
			for i := 0; kind == WaitingChanges && i < len(backlog.Queued); i++ {
				add(backlog.Queued[i].ID, backlog.Queued[i].Child.String())
			}
		}
		if partial {
			return []Word{}, nil
		}
	}
	return words, nil
}

// childrenStarting finds the children right below the zone whose first label starts as a text does.
func childrenStarting(ctx context.Context, z *Zone, text string) (children []dnsname.Name, partial bool) {
	name := z.Origin
	if label, _, _ := strings.Cut(text, "."); label != "" {
		var err error
		if name, err = z.Origin.Child(label); err != nil {
			return nil, false
		}
	}
	children, partial, _ = z.Parent.Search(ctx, name, maxWords) // a zone that cannot be read has none to offer
	return children, partial
}
