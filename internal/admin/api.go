package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/scanner"
	"github.com/zonecut/zonecut/internal/store"
)

// Route is a method and a path.
type Route struct{ Method, Path string }

// The routes. docs/commands.md has their parameters.
var (
	ListZones     = Route{http.MethodGet, "/v1/zones"}
	ExportZone    = Route{http.MethodGet, "/v1/zones/export"}
	ShowSigner    = Route{http.MethodGet, "/v1/signer"}
	RollKey       = Route{http.MethodPost, "/v1/signer/roll"}
	ConfirmKey    = Route{http.MethodPost, "/v1/signer/confirm"}
	ListKeys      = Route{http.MethodGet, "/v1/keys"}
	AddKey        = Route{http.MethodPost, "/v1/keys"}
	TrustKey      = Route{http.MethodPost, "/v1/keys/trust"}
	RevokeKey     = Route{http.MethodPost, "/v1/keys/revoke"}
	ListChanges   = Route{http.MethodGet, "/v1/changes"}
	ApproveChange = Route{http.MethodPost, "/v1/changes/approve"}
	RejectChange  = Route{http.MethodPost, "/v1/changes/reject"}
	ReadAudit     = Route{http.MethodGet, "/v1/audit"}
	ScanChild     = Route{http.MethodPost, "/v1/scan"}
	ShowGroups    = Route{http.MethodGet, "/v1/hsync"}
	ShowChild     = Route{http.MethodGet, "/v1/status"}
	ShowSync      = Route{http.MethodGet, "/v1/parent"}
	OrderSync     = Route{http.MethodPost, "/v1/parent"}
)

// Zone is what the plugins have for one zone. Any part may be nil.
type Zone struct {
	Origin    dnsname.Name
	Live      *live.Zone
	Parent    *parent.Parent
	Guarantor parent.Guarantor
	Agent     *agent.Zone
	Keys      *childkey.Registry
	Scanner   *scanner.Scanner
}

// API is the zones of one state folder, under one configuration. It is filled
// before it serves, and not changed after.
type API struct {
	// Synced, unless it is nil, lists the zones that have parentsync. They may come and go.
	Synced func() []*childside.Child
	// Store holds the zones' state, and StateDir is its folder.
	Store    store.Store
	StateDir string
	// Replica is nil unless the store is a fleet's.
	Replica *fleet.Replica

	zones map[dnsname.Name]*Zone
}

// Zone returns a zone's entry, to be filled in.
func (a *API) Zone(origin dnsname.Name) *Zone {
	if a.zones == nil {
		a.zones = map[dnsname.Name]*Zone{}
	}
	if a.zones[origin] == nil {
		a.zones[origin] = &Zone{Origin: origin}
	}
	return a.zones[origin]
}

// Handler returns the routes.
func (a *API) Handler() http.Handler {
	mux := http.NewServeMux()
	for route, handler := range map[Route]http.HandlerFunc{
		ListZones:     inJSON(a.listZones),
		ListWords:     inJSON(a.listWords),
		ExportZone:    a.exportZone,
		TakeBackup:    a.takeBackup,
		ShowFleet:     inJSON(a.showFleet),
		ShowSigner:    inJSON(a.showSigner),
		RollKey:       inJSON(a.rollKey),
		ConfirmKey:    inJSON(a.confirmKey),
		ListKeys:      inJSON(a.listKeys),
		AddKey:        inJSON(a.addKey),
		TrustKey:      inJSON(a.trustKey),
		RevokeKey:     inJSON(a.revokeKey),
		ListChanges:   inJSON(a.listChanges),
		ApproveChange: inJSON(a.approveChange),
		RejectChange:  inJSON(a.rejectChange),
		ReadAudit:     inJSON(a.readAudit),
		ScanChild:     inJSON(a.scanChild),
		ShowGroups:    inJSON(a.showGroups),
		ShowChild:     inJSON(a.showChild),
		ShowSync:      inJSON(a.showSync),
		OrderSync:     inJSON(a.orderSync),
	} {
		mux.Handle(route.Method+" "+route.Path, handler)
	}
	a.addPages(mux)
	return mux
}

// Error is the body of every reply but 200.
type Error struct {
	Status int    `json:"-"`
	Text   string `json:"error"`
}

func (e *Error) Error() string { return e.Text }

func failure(status int, format string, args ...any) error {
	return &Error{Status: status, Text: fmt.Sprintf(format, args...)}
}

func writeError(w http.ResponseWriter, err error) {
	reply := replyTo(err)
	writeJSON(w, reply.Status, reply)
}

func replyTo(err error) *Error {
	reply := &Error{Status: http.StatusInternalServerError, Text: err.Error()}
	switch {
	case errors.As(err, &reply):
	case errors.Is(err, parent.ErrNoSuchChange), errors.As(err, new(*delegation.Refusal)): // no such delegation
		reply.Status = http.StatusNotFound
	case errors.Is(err, childkey.ErrRequest):
		reply.Status = http.StatusBadRequest
	}
	return reply
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller has gone
}

func inJSON[T any](handle func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if reply, err := handle(r); err != nil {
			writeError(w, err)
		} else {
			writeJSON(w, http.StatusOK, reply)
		}
	}
}

// need is a part that a route needs a zone to have.
type need struct {
	what string
	has  func(*Zone) bool
}

var (
	needsLive    = need{"livezone", func(z *Zone) bool { return z.Live != nil }}
	needsParent  = need{"ddnsrecv or childscan", func(z *Zone) bool { return z.Parent != nil }}
	needsScanner = need{"childscan", func(z *Zone) bool { return z.Scanner != nil }}
	needsKeys    = need{"ddnsrecv", func(z *Zone) bool { return z.Keys != nil }}
)

// nameParameter returns the root, and false, if the parameter is not given.
func nameParameter(r *http.Request, key string) (dnsname.Name, bool, error) {
	text := r.URL.Query().Get(key)
	if text == "" {
		return dnsname.Root, false, nil
	}
	name, err := dnsname.Parse(text)
	if err != nil {
		return name, true, failure(http.StatusBadRequest, "%s: %v", key, err)
	}
	return name, true, nil
}

// selected returns the zones that a request is about, in canonical order: the
// one that it names, or else the parent of the child that it names, or else all.
func (a *API) selected(r *http.Request, needed need) (zones []*Zone, child dnsname.Name, err error) {
	origin, named, err := nameParameter(r, "zone")
	if err != nil {
		return nil, child, err
	}
	child, forChild, err := nameParameter(r, "child")
	if err != nil {
		return nil, child, err
	}
	for _, name := range slices.Sorted(maps.Keys(a.zones)) {
		if z := a.zones[name]; needed.has(z) && (name == origin || !named && (!forChild || child.Below(name))) {
			zones = append(zones, z)
		}
	}
	switch {
	case len(zones) == 0 && named:
		err = failure(http.StatusNotFound, "this server has no %s for the zone %s", needed.what, origin)
	case len(zones) == 0 && forChild:
		err = failure(http.StatusNotFound, "this server has no %s for a parent of %s", needed.what, child)
	case len(zones) == 0:
		err = failure(http.StatusNotFound, "this server has no %s", needed.what)
	case forChild && child == dnsname.Root:
		err = failure(http.StatusBadRequest, "the root is no child")
	case forChild:
		zones = zones[len(zones)-1:]
	}
	return zones, child, err
}

// one is selected for a route that is about one zone.
func (a *API) one(r *http.Request, needed need) (*Zone, error) {
	zones, _, err := a.selected(r, needed)
	if err != nil {
		return nil, err
	}
	if len(zones) > 1 {
		return nil, failure(http.StatusBadRequest, "this server has %d such zones, %s among them; name one", len(zones), zones[0].Origin)
	}
	return zones[0], nil
}

// child is selected for a route that is about one child.
func (a *API) child(r *http.Request, needed need) (*Zone, dnsname.Name, error) {
	zones, child, err := a.selected(r, needed)
	if err == nil && child == dnsname.Root {
		err = failure(http.StatusBadRequest, "name the child")
	}
	if err != nil {
		return nil, child, err
	}
	return zones[0], child, nil
}
