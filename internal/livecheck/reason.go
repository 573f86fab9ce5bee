package livecheck

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
)

const (
	prohibited = dns.ExtendedErrorCodeProhibited
	// maxFact leaves room for the remedy in a reason of under 500 characters.
	maxFact   = 300
	maxListed = 3
)

// refuse words a refusal as "fact; remedy", short and printable whatever a server said.
func refuse(ede uint16, remedy, format string, args ...any) *delegation.Refusal {
	fact := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, fmt.Sprintf(format, args...))
	if len(fact) > maxFact {
		fact = fact[:maxFact-3] + "..."
	}
	return delegation.Refuse("%s; %s", fact, remedy).WithEDE(ede)
}

func tooMany(limit int, what string) *delegation.Refusal {
	return refuse(prohibited, "name fewer", "the servers would have more than %d %s, which is more than the parent checks", limit, what)
}

func listOf[T fmt.Stringer](items []T) string {
	var words []string
	for _, item := range items[:min(len(items), maxListed)] {
		words = append(words, item.String())
	}
	if len(items) > maxListed {
		words = append(words, fmt.Sprintf("and %d more", len(items)-maxListed))
	}
	return strings.Join(words, " ")
}

func difference[T interface {
	comparable
	fmt.Stringer
}](wanted, served []T) string {
	var parts []string
	if missing := without(wanted, served); len(missing) > 0 {
		parts = append(parts, "it lacks "+listOf(missing))
	}
	if extra := without(served, wanted); len(extra) > 0 {
		parts = append(parts, "it also lists "+listOf(extra))
	}
	return strings.Join(parts, ", and ")
}
