package announce

import (
	"maps"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
)

// WithTable returns the announcement with the children of a table file added.
// Each line is CHILD TYPE SCHEME PORT TARGET, and # or ; starts a comment.
func (a *Announcement) WithTable(path string) (*Announcement, error) {
	merged := *a
	merged.Children = make(map[dnsname.Name]Endpoints, len(a.Children))
	maps.Copy(merged.Children, a.Children)

	if err := textfile.ReadTable(path, func(fields []string) error { return merged.AddChild(merged.Children, fields) }); err != nil {
		return nil, err
	}
	return &merged, nil
}
