package live

import (
	"iter"

	"github.com/miekg/dns"
)

// Transfer yields, in batches, the answer to a transfer request from a
// secondary that has serial; zero asks for the whole zone.
func (z *Zone) Transfer(serial uint32) iter.Seq[[]dns.RR] { return z.Snapshot().Transfer(serial) }
