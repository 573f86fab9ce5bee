package live

import (
	"time"

	"github.com/zonecut/zonecut/internal/tenure"
)

// endTenures records, in the transaction of a merge, whose delegations it moves.
// It compares what is served, so a file that catches up with a child moves nothing.
func (d *draft) endTenures() {
	if d.config.Provisioned {
		return
	}
	origin := d.txn.Origin()
	if events := tenure.Events(origin, d.txn.Base().Names(), d.txn.Names()); len(events) > 0 {
		d.writes = append(d.writes, tenure.Note(origin, "an edit of the zone file", time.Now(), events...))
	}
}
