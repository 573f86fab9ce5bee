package live

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/zone"
)

// maxSkip keeps a serial after the one that it replaces (RFC 1982).
const maxSkip = 1 << 30

// skipSerials passes over the serials that a zone may have had after the backup
// that it was restored from. A secondary that holds one would ignore the zone
// at first, and later take an IXFR that does not fit its copy.
func (d *draft) skipSerials() (changed bool) {
	skip, base := uint32(min(d.head.toSkip-d.head.Skipped, maxSkip)), d.txn.Base()
	d.head.Skipped = d.head.toSkip
	if skip == 0 || d.verbatim() || base.Names().Len() == 0 {
		return false
	}
	least := base.SOA().Serial + skip
	if zone.SerialAfter(least, d.txn.SOA().Serial) {
		d.txn.Put(d.txn.Origin(), zone.WithSerial(d.txn.Apex().Set(dns.TypeSOA), least))
	}
	d.notes = append(d.notes, fmt.Sprintf("it was restored from a backup, so its serial goes from %d to %d", base.SOA().Serial, d.txn.SOA().Serial))
	return true
}
