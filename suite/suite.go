// Package suite registers all of zonecut's plugins with CoreDNS when it is
// imported. Package directives gives them their places.
package suite

import (
	// Each registers itself.
	_ "github.com/zonecut/zonecut/plugin/childscan"
	_ "github.com/zonecut/zonecut/plugin/ddnsrecv"
	_ "github.com/zonecut/zonecut/plugin/deleg"
	_ "github.com/zonecut/zonecut/plugin/dsync"
	_ "github.com/zonecut/zonecut/plugin/hsync"
	_ "github.com/zonecut/zonecut/plugin/livezone"
	_ "github.com/zonecut/zonecut/plugin/parentsync"
	_ "github.com/zonecut/zonecut/plugin/zonecut"
)
