package parent

import (
	"context"
	"strings"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// namesPerMatch bounds the names that a search passes over, such as glue.
const namesPerMatch = 32

// Search lists the child above a name, or else up to limit children that are
// below it, or at its level with a first label that starts with the name's. Its
// work is bounded by limit, and partial says that there may be more.
func (p *Parent) Search(ctx context.Context, name dnsname.Name, limit int) (children []dnsname.Name, partial bool, err error) {
	names, err := p.Target.present(ctx, p.Ledger)
	if err != nil || !name.Within(names.Apex) {
		return nil, false, err
	}
	delegated := func(name dnsname.Name) bool {
		_, err := delegation.Read(names, name)
		return err == nil
	}
	for above := name.Parent(); above.Below(names.Apex); above = above.Parent() {
		if delegated(above) {
			return []dnsname.Name{above}, false, nil
		}
	}
	start, seen := strings.TrimSuffix(string(name), "\x00"), 0 // without the end of its first label
	for node := range names.Tree.From(name) {
		if !strings.HasPrefix(string(node.Name()), start) {
			break
		}
		if seen++; len(children) == limit || seen > namesPerMatch*limit {
			return children, true, nil
		}
		if delegated(node.Name()) {
			children = append(children, node.Name())
		}
	}
	return children, false, nil
}
