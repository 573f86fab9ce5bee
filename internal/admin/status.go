package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/scanner"
	"github.com/zonecut/zonecut/internal/tenure"
)

// ChildStatus is all that a parent knows of one child.
type ChildStatus struct {
	Zone      dnsname.Name `json:"zone"`
	Child     dnsname.Name `json:"child"`
	Delegated bool         `json:"delegated"`
	// Records is the delegation, as lines of a zone file.
	Records []string `json:"records"`
	// Unreadable says why the delegation is not known, as when its primary is down.
	Unreadable string        `json:"unreadable,omitempty"`
	History    tenure.Record `json:"history"`
	// Keys is null if the zone takes no UPDATEs.
	Keys []childkey.Info `json:"keys"`
	// Scan is absent if the child is not scanned.
	Scan *scanner.Status `json:"scan,omitempty"`
	Changes
	// Recent holds the newest audit entries, the newest first.
	Recent []audit.Entry `json:"recent"`
}

const recentEntries = 5

func (a *API) showChild(r *http.Request) (ChildStatus, error) {
	z, child, err := a.child(r, needsParent)
	if err != nil {
		return ChildStatus{}, err
	}
	return childStatus(r.Context(), z, child)
}

func childStatus(ctx context.Context, z *Zone, child dnsname.Name) (ChildStatus, error) {
	status := ChildStatus{Zone: z.Origin, Child: child, Records: []string{}}
	present, err := z.Parent.Present(ctx, child)
	if status.Delegated = err == nil; status.Delegated {
		status.Records = audit.Lines(present)
	}
	if _, undelegated := errors.AsType[*delegation.Refusal](err); err == nil || undelegated {
		status.History, err = z.Parent.History(ctx, child)
	}
	if err == nil && z.Keys != nil {
		status.Keys, err = z.Keys.List(ctx, child)
		status.Keys = append([]childkey.Info{}, status.Keys...)
	}
	if err == nil && status.Delegated && z.Scanner != nil {
		var scan scanner.Status
		if scan, err = z.Scanner.Status(ctx, child); err == nil {
			status.Scan = &scan
		}
	}
	if err != nil { // the rest is in the store, and is wanted all the more
		status.Unreadable = err.Error()
	}
	if status.Changes, err = changesOf([]*Zone{z}, child); err != nil {
		return status, err
	}
	status.Recent, err = audit.Read(z.Parent.Store(), audit.Query{Zone: z.Origin, Child: child, Limit: recentEntries})
	return status, err
}

func (a *API) scanChild(r *http.Request) (scanner.Status, error) {
	z, child, err := a.child(r, needsScanner)
	if err != nil {
		return scanner.Status{}, err
	}
	return z.Scanner.Scan(r.Context(), child)
}
