package admin

import (
	"net/http"

	"github.com/zonecut/zonecut/internal/agent"
)

var needsAgent = need{"hsync agent", func(z *Zone) bool { return z.Agent != nil }}

func (a *API) showGroups(r *http.Request) ([]agent.Status, error) {
	zones, _, err := a.selected(r, needsAgent)
	var all []agent.Status
	for _, z := range zones {
		all = append(all, z.Agent.Status())
	}
	return all, err
}
