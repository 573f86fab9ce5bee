package admin

import (
	"bufio"
	"net/http"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/rr"
)

// ZoneInfo sums up a live zone.
type ZoneInfo struct {
	Zone   dnsname.Name `json:"zone"`
	Ready  bool         `json:"ready"`
	Serial uint32       `json:"serial"`
	Names  int          `json:"names"`
	Signed bool         `json:"signed"`
}

func (a *API) listZones(r *http.Request) ([]ZoneInfo, error) {
	zones, _, err := a.selected(r, needsLive)
	var infos []ZoneInfo
	for _, z := range zones {
		snapshot := z.Live.Snapshot()
		infos = append(infos, ZoneInfo{z.Origin, z.Live.Ready(), snapshot.SOA().Serial, snapshot.Names().Len(), zone.Signed(snapshot)})
	}
	return infos, err
}

func (a *API) exportZone(w http.ResponseWriter, r *http.Request) {
	z, err := a.one(r, needsLive)
	if err == nil && z.Live.Snapshot().Names().Len() == 0 {
		err = failure(http.StatusConflict, "the zone %s has no content yet", z.Origin)
	}
	if err != nil {
		writeError(w, err)
		return
	}
	nodes := z.Live.Snapshot().Nodes()
	if r.URL.Query().Get("written") == "true" {
		nodes = z.Live.Written()
	}
	line := rr.Text
	if r.URL.Query().Get("generic") == "true" {
		line = genericText
	}
	w.Header().Set("Content-Type", "text/dns")
	out := bufio.NewWriterSize(w, 64<<10)
	for node := range nodes {
		// Some readers want the SOA first.
		records := node.AppendRecords(nil, dns.TypeSOA)
		if len(records) > 0 {
			node = node.With(zone.RRset{Kind: zone.Of(dns.TypeSOA)})
		}
		for _, record := range node.AppendAll(records) {
			if _, err := out.WriteString(line(record) + "\n"); err != nil {
				return
			}
		}
	}
	_ = out.Flush() // the caller has gone
}

func isNew(rrtype uint16) bool {
	return rrtype == rr.TypeDELEG || rrtype == rr.TypeDELEGPARAM || rrtype == rr.TypeDSYNC || rrtype == rr.TypeHSYNC || rrtype == rr.TypeHSYNCPARAM
}

// genericText writes the types that other servers may not know by number (RFC 3597).
func genericText(record dns.RR) string {
	header := record.Header()
	var named []uint16
	switch record := record.(type) {
	case *dns.NSEC:
		named = record.TypeBitMap
	case *dns.NSEC3:
		named = record.TypeBitMap
	case *dns.RRSIG:
		named = []uint16{record.TypeCovered}
	}
	if rdata, err := wire.Pack(record); err == nil && (isNew(header.Rrtype) || slices.ContainsFunc(named, isNew)) {
		return strings.Replace(wire.Opaque(header.Name, header.Rrtype, header.Ttl, rdata).String(), "\tCLASS1\t", "\tIN\t", 1)
	}
	return record.String()
}
