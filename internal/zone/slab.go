package zone

import (
	"strings"

	"github.com/miekg/dns"
)

const (
	slabBytes = 256 << 10
	// looseNodes come first, so that a small zone has no slab.
	looseNodes = 10_000
)

// slab holds the nodes of a zone that is being loaded in a few large strings.
// The garbage collector marks a million small ones ten times more slowly, and
// does so all the time while queries come.
//
// A node that is replaced keeps its room until all of its slab has gone. So
// slabs are filled only once, at the load, and signed nodes, which are replaced
// every few days, stay out of them.
type slab struct {
	nodes int
	text  strings.Builder
}

// pack returns a node's name and sets as one string. A nil slab keeps each apart.
func (s *slab) pack(node Node) string {
	if s == nil || node.Has(dns.TypeRRSIG) {
		return string(node.name) + node.sets
	}
	size := len(node.name) + len(node.sets)
	if s.nodes++; s.nodes <= looseNodes || size > slabBytes/16 {
		return string(node.name) + node.sets
	}
	if s.text.Cap()-s.text.Len() < size {
		s.text = strings.Builder{}
		s.text.Grow(slabBytes)
	}
	start := s.text.Len()
	s.text.WriteString(string(node.name))
	s.text.WriteString(node.sets)
	return s.text.String()[start:]
}
