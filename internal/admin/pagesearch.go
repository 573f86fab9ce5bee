package admin

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/idna"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/statuspage"
)

const (
	maxMatches = 25
	// maxSearched is how many parent zones are tried for a name that lacks its zone.
	maxSearched = 16
)

func (a *API) searchPage(r *http.Request) (statuspage.Page, error) {
	query := strings.TrimSpace(r.URL.Query().Get("q"))
	if query == "" {
		return nil, redirectError("./")
	}
	if strings.ContainsFunc(query, func(r rune) bool { return r > unicode.MaxASCII }) {
		if encoded, err := idna.Lookup.ToASCII(query); err == nil {
			query = encoded
		}
	}
	name, err := dnsname.Parse(query)
	if err != nil {
		return nil, failure(http.StatusBadRequest, "%v", err)
	}
	page, zones := statuspage.Search{Query: query}, a.pageZones()
	names := slices.Sorted(maps.Keys(zones))
	_, hosted := zones[name]
	if z := a.parentOf(name); z != nil {
		if searchIn(r.Context(), &page, z, name); slices.Contains(page.Children, name) {
			return nil, redirectError("child?name=" + url.QueryEscape(name.String()))
		}
		page.Undelegated = name
	} else if !hosted {
		parents := slices.DeleteFunc(slices.Clone(names), func(origin dnsname.Name) bool { return zones[origin].Parent == nil })
		page.Partial = len(parents) > maxSearched
		for _, origin := range parents[:min(len(parents), maxSearched)] {
			if below, err := name.Move(dnsname.Root, origin); err == nil {
				searchIn(r.Context(), &page, zones[origin].Zone, below)
			}
		}
	}
	if hosted {
		return nil, redirectError("zone?name=" + url.QueryEscape(name.String()))
	}
	part := strings.TrimSuffix(name.String(), ".")
	names = slices.DeleteFunc(names, func(origin dnsname.Name) bool { return !strings.Contains(origin.String(), part) })
	page.Zones, page.Partial = names[:min(len(names), maxMatches)], page.Partial || len(names) > maxMatches
	return page, nil
}

func searchIn(ctx context.Context, page *statuspage.Search, z *Zone, name dnsname.Name) {
	children, partial, err := z.Parent.Search(ctx, name, maxMatches-len(page.Children))
	if err != nil {
		page.Faults = append(page.Faults, fmt.Sprintf("%s was not searched: %v", z.Origin, err))
	}
	page.Children, page.Partial = append(page.Children, children...), page.Partial || partial
}
