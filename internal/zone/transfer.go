package zone

import (
	"iter"

	"github.com/miekg/dns"
)

const transferBatch = 500

// Transfer yields, in batches, the whole zone between two copies of its SOA
// (RFC 5936). A secondary whose serial is not behind gets the SOA alone (RFC
// 1995 section 2); serial zero stands for one that has nothing.
func (s *Snapshot) Transfer(serial uint32) iter.Seq[[]dns.RR] {
	return func(yield func([]dns.RR) bool) {
		apex, own := s.Apex(), s.SOA().Serial
		batch := apex.AppendRecords(nil, dns.TypeSOA)
		if serial != 0 && (serial == own || SerialAfter(serial, own)) {
			yield(batch)
			return
		}
		for node := range s.Nodes() {
			if node == apex {
				node = node.With(RRset{Kind: Of(dns.TypeSOA)})
			}
			if batch = node.AppendAll(batch); len(batch) >= transferBatch {
				if !yield(batch) {
					return
				}
				batch = make([]dns.RR, 0, transferBatch+16)
			}
		}
		yield(apex.AppendRecords(batch, dns.TypeSOA))
	}
}
