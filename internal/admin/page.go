package admin

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/statuspage"
	"github.com/zonecut/zonecut/internal/store"
)

const (
	// pagePatience bounds a page's wait for zones that are kept elsewhere.
	pagePatience   = 5 * time.Second
	recentVerdicts = 10
)

// pages has the status page's paths. They lie side by side and link to each
// other by relative URLs, so a proxy may put them below a prefix.
var pages = map[string]func(*API, *http.Request) (statuspage.Page, error){
	"/":         (*API).overviewPage,
	"/zone":     (*API).zonePage,
	"/child":    (*API).childPage,
	"/search":   (*API).searchPage,
	"/verdicts": (*API).trailPage,
}

func isPage(r *http.Request) bool {
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && pages[r.URL.Path] != nil
}

// redirectError is the error for a request that another page answers.
type redirectError string

func (s redirectError) Error() string { return "see " + string(s) }

func (a *API) addPages(mux *http.ServeMux) {
	host, _ := os.Hostname() // the page does without
	for path, gather := range pages {
		if path == "/" {
			path = "/{$}"
		}
		mux.HandleFunc(http.MethodGet+" "+path, func(w http.ResponseWriter, r *http.Request) {
			ctx, cancel := context.WithTimeout(r.Context(), pagePatience)
			defer cancel()
			page, err := gather(a, r.WithContext(ctx))
			if other, ok := errors.AsType[redirectError](err); ok {
				w.Header().Set("Location", string(other))
				w.WriteHeader(http.StatusSeeOther)
				return
			}
			if err != nil {
				reply := replyTo(err)
				page = statuspage.Failure{Status: reply.Status, Text: reply.Text}
			}
			statuspage.Write(w, a.server(host), page)
		})
	}
}

func (a *API) server(host string) statuspage.Server {
	server := statuspage.Server{Host: host, StateDir: a.StateDir, Now: time.Now(), StoreFailures: store.FailedReads() + store.FailedWrites()}
	if a.Replica != nil {
		server.Replica, server.Leaderless = a.Replica.Standing().Replica, !a.Replica.Leads()
	}
	return server
}

func (a *API) overviewPage(*http.Request) (statuspage.Page, error) {
	var page statuspage.Overview
	zones := a.pageZones()
	for _, name := range slices.Sorted(maps.Keys(zones)) {
		facts := zones[name].facts(statuspage.OverviewItems)
		page.Verdicts = append(page.Verdicts, zones[name].verdicts(facts.Children)...)
		slices.SortStableFunc(page.Verdicts, func(a, b audit.Entry) int { return b.Time.Compare(a.Time) })
		page.Zones, page.Verdicts = append(page.Zones, facts), page.Verdicts[:min(len(page.Verdicts), recentVerdicts)]
	}
	return page, nil
}

func pageName(r *http.Request) (dnsname.Name, error) {
	name, given, err := nameParameter(r, "name")
	if !given {
		err = failure(http.StatusBadRequest, "this page needs a name")
	}
	return name, err
}

func (a *API) zonePage(r *http.Request) (statuspage.Page, error) {
	name, err := pageName(r)
	if err != nil {
		return nil, err
	}
	z, found := a.pageZones()[name]
	if !found {
		return nil, failure(http.StatusNotFound, "this server has no zone %s", name)
	}
	facts := z.facts(statuspage.DetailItems)
	return statuspage.ZoneDetail{Zone: facts, Verdicts: z.verdicts(facts.Children)}, nil
}

// parentOf returns the closest zone above a name that takes changes, or nil.
func (a *API) parentOf(name dnsname.Name) *Zone {
	for name != dnsname.Root {
		if name = name.Parent(); a.zones[name] != nil && a.zones[name].Parent != nil {
			return a.zones[name]
		}
	}
	return nil
}

func (a *API) childPage(r *http.Request) (statuspage.Page, error) {
	name, err := pageName(r)
	if err != nil {
		return nil, err
	}
	z := a.parentOf(name)
	if z == nil {
		return nil, failure(http.StatusNotFound, "this server has no %s for a parent of %s", needsParent.what, name)
	}
	s, err := childStatus(r.Context(), z, name)
	_, hosted := a.pageZones()[name]
	return statuspage.Child{
		Zone: s.Zone, Name: name, Hosted: hosted, Delegated: s.Delegated, Records: s.Records, Unreadable: s.Unreadable, History: s.History,
		TakesUpdates: s.Keys != nil, Keys: s.Keys, Scan: s.Scan, Held: s.Held, Queued: s.Queued, Verdicts: s.Recent,
	}, err
}

func (a *API) trailPage(r *http.Request) (statuspage.Page, error) {
	zones, child, err := a.selected(r, needsParent)
	if err != nil {
		return nil, err
	}
	query, err := auditQuery(r)
	if err != nil {
		return nil, err
	}
	page := statuspage.Trail{Child: child}
	if len(zones) == 1 {
		page.Zone = zones[0].Origin
	}
	query.Child, query.Limit = child, min(query.Limit, statuspage.DetailItems)
	if page.Verdicts, err = newestEntries(zones, query); len(page.Verdicts) == query.Limit {
		older := r.URL.Query()
		older.Set("before", page.Verdicts[query.Limit-1].Time.UTC().Format(time.RFC3339Nano))
		page.Older = older.Encode()
	}
	return page, err
}
