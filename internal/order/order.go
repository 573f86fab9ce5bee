// Package order knows where the suite's directives must stand among CoreDNS's.
// docs/architecture.md gives the reasons.
package order

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Suite has the suite's directives, in their order.
var Suite = []string{"zonecut", "hsync", "ddnsrecv", "childscan", "parentsync", "deleg", "dsync", "livezone"}

// tiers holds every directive whose place matters. One of the suite's must come
// after all of an earlier tier, and before all of a later one. A build may lack
// any of them.
var tiers = [][]string{
	{"root"},
	{"zonecut", "prometheus", "log", "tsig", "acl"},
	{"hsync"},
	{"ddnsrecv", "childscan", "parentsync", "deleg"},
	{"cache", "dnssec", "minimal", "transfer"},
	{"dsync"},
	{"dynupdate", "livezone"},
	{"file", "auto", "secondary", "etcd", "forward", "grpc", "whoami"},
}

// early are placed as early as they may be, and the others as late.
var early = []string{"zonecut", "dsync"}

// tierOf returns -1 for a directive whose place does not matter.
func tierOf(directive string) int {
	return slices.IndexFunc(tiers, func(tier []string) bool { return slices.Contains(tier, directive) })
}

func inSuite(directive string) bool { return slices.Contains(Suite, directive) }

// precedes reports whether a belongs to an earlier tier than b.
func precedes(a, b string) bool { return tierOf(a) >= 0 && tierOf(a) < tierOf(b) }

// Place returns directives with those of the suite that it lists, or that are
// wanted, in their places. It moves no others.
func Place(directives []string, wanted ...string) []string {
	placed := slices.DeleteFunc(slices.Clone(directives), inSuite)
	for _, own := range Suite {
		if slices.Contains(directives, own) || slices.Contains(wanted, own) {
			placed = slices.Insert(placed, placeFor(own, placed), own)
		}
	}
	return placed
}

func placeFor(own string, directives []string) int {
	if slices.Contains(early, own) {
		for at, other := range slices.Backward(directives) {
			if precedes(other, own) {
				return at + 1
			}
		}
		return 0
	}
	if at := slices.IndexFunc(directives, func(other string) bool { return precedes(own, other) }); at >= 0 {
		return at
	}
	return len(directives)
}

// Check returns an error, which has a right order, if one of the suite's
// directives is out of place.
func Check(directives []string) error {
	first, second, found := misplaced(directives)
	if !found {
		return nil
	}
	return fmt.Errorf("this binary was built with its plugins in the wrong order: %s must come before %s. "+
		"Put the lines of plugin.cfg, or dnsserver.Directives, in this order and build again:\n%s",
		first, second, strings.Join(corrected(directives), " "))
}

// misplaced returns two directives that should stand the other way round.
func misplaced(directives []string) (first, second string, found bool) {
	for at, earlier := range directives {
		for _, later := range directives[at+1:] {
			if (inSuite(earlier) || inSuite(later)) && precedes(later, earlier) {
				return later, earlier, true
			}
		}
	}
	return "", "", false
}

// corrected moves stock directives too, if they leave the suite's no place.
func corrected(directives []string) []string {
	placed := Place(directives)
	if _, _, found := misplaced(placed); !found {
		return placed
	}
	ranked := slices.DeleteFunc(slices.Clone(placed), func(directive string) bool { return tierOf(directive) < 0 })
	slices.SortStableFunc(ranked, func(a, b string) int { return cmp.Compare(tierOf(a), tierOf(b)) })
	for at, directive := range placed {
		if tierOf(directive) >= 0 {
			placed[at], ranked = ranked[0], ranked[1:]
		}
	}
	return placed
}
