package admin

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/fleet"
	"github.com/zonecut/zonecut/internal/store"
)

// ShowFleet is answered by the replica that is asked.
var ShowFleet = Route{http.MethodGet, "/v1/fleet"}

// Fleet is the reply to ShowFleet.
type Fleet struct {
	store.Standing
	// Leads is set once this replica has taken over.
	Leads bool `json:"leads"`
}

func (a *API) showFleet(*http.Request) (Fleet, error) {
	if a.Replica == nil {
		return Fleet{}, failure(http.StatusNotFound, "this server is on its own: its zonecut directive has no `etcd`")
	}
	return Fleet{Standing: a.Replica.Standing(), Leads: a.Replica.Leads()}, nil
}

const (
	callerHeader = "Zonecut-Caller"
	// A request that reads waits so long for the leader; one that acts may include a scan.
	readPatience, actPatience = 5 * time.Second, 2 * time.Minute
)

var (
	// ownRoutes are answered from the replica's own copy of the store.
	ownRoutes = []Route{ShowFleet, ListZones, ExportZone, ReadAudit, TakeBackup}
	// lesserRoutes and the status page are too, while there is no leader, who knows more.
	lesserRoutes = []Route{ShowSigner}
)

// ForReplicas returns what answers the requests that other replicas pass on.
func ForReplicas(routes http.Handler) func(context.Context, fleet.HTTPRequest) fleet.HTTPReply {
	return fleet.AnswerHTTP(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		routes.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, r.Header.Get(callerHeader))))
	}))
}

// ByLeader has the fleet's leader serve the routes that need it.
func (a *API) ByLeader(routes http.Handler, leader *fleet.HTTPTopic) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route := Route{r.Method, r.URL.Path}
		if slices.Contains(ownRoutes, route) {
			routes.ServeHTTP(w, r)
			return
		}
		if within, leave, leading := leader.Enter(r.Context()); leading {
			defer leave()
			fleet.ServeWithin(within, routes, w, r)
			return
		}
		switch err := a.passOn(w, r, leader); {
		case err == nil:
		case slices.Contains(lesserRoutes, route), isPage(r):
			routes.ServeHTTP(w, r)
		case errors.Is(err, store.ErrUncertain):
			writeError(w, failure(http.StatusGatewayTimeout, "the leader did not answer, so look before you try again: %v", err))
		default:
			writeError(w, failure(http.StatusServiceUnavailable, "%v", err))
		}
	})
}

func (a *API) passOn(w http.ResponseWriter, r *http.Request, leader *fleet.HTTPTopic) error {
	request, err := fleet.ReadHTTP(w, r)
	if err != nil {
		return err
	}
	request.Header.Set(callerHeader, caller(r)+", at "+a.Replica.Standing().Replica)
	patience := actPatience
	if r.Method == http.MethodGet || r.Method == http.MethodHead || a.Replica.Standing().Leader == "" {
		patience = readPatience
	}
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	reply, err := leader.Ask(ctx, request)
	if err == nil {
		reply.Send(w)
	}
	return err
}
