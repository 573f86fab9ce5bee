package admin

import (
	"net/http"
	"slices"

	"github.com/zonecut/zonecut/internal/childside"
)

// synced returns the zone that a request names, or else all that have parentsync.
func (a *API) synced(r *http.Request) (children []*childside.Child, named bool, err error) {
	origin, named, err := nameParameter(r, "zone")
	if err != nil {
		return nil, named, err
	}
	if a.Synced == nil {
		return nil, named, failure(http.StatusNotFound, "this server has no parentsync")
	}
	children = slices.DeleteFunc(a.Synced(), func(child *childside.Child) bool { return named && child.Name != origin })
	if named && len(children) == 0 {
		err = failure(http.StatusNotFound, "this server has no parentsync for the zone %s", origin)
	}
	return children, named, err
}

func (a *API) showSync(r *http.Request) ([]childside.Status, error) {
	children, _, err := a.synced(r)
	statuses := []childside.Status{}
	for _, child := range children {
		statuses = append(statuses, child.Status())
	}
	return statuses, err
}

func (a *API) orderSync(r *http.Request) (childside.Status, error) {
	children, named, err := a.synced(r)
	order := childside.Order(r.URL.Query().Get("order"))
	if err == nil && (!named || !slices.Contains(childside.Orders, order)) {
		err = failure(http.StatusBadRequest, "name the zone, and one of the orders %v", childside.Orders)
	}
	if err != nil {
		return childside.Status{}, err
	}
	status, err := children[0].Pass(r.Context(), order)
	if err != nil {
		return status, failure(http.StatusConflict, "%v", err)
	}
	return status, nil
}
