package announce

import (
	"bufio"
	"fmt"
	"maps"
	"os"
	"strings"
	"unicode"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zonefile"
)

// WithTable returns the announcement with the children of a table file added.
// Each line is CHILD TYPE SCHEME PORT TARGET, and # or ; starts a comment.
func (a *Announcement) WithTable(path string) (*Announcement, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	merged := *a
	merged.Children = make(map[dnsname.Name]Endpoints, len(a.Children))
	maps.Copy(merged.Children, a.Children)

	lines, number := bufio.NewScanner(zonefile.Decode(file)), 0
	for lines.Scan() {
		number++
		if err := merged.addLine(lines.Text()); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, number, err)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, number+1, err)
	}
	return &merged, nil
}

func (a *Announcement) addLine(line string) error {
	if comment := strings.IndexAny(line, "#;"); comment >= 0 {
		line = line[:comment]
	}
	fields := strings.Fields(line)
	for _, field := range fields {
		// Legal in a name, but far more likely an export that went wrong.
		if strings.ContainsFunc(field, func(r rune) bool { return r == ',' || r == '"' || r > unicode.MaxASCII || unicode.IsControl(r) }) {
			return fmt.Errorf("%q: fields are plain ASCII, with spaces or tabs between them; write an IDN as its xn-- form", field)
		}
	}
	if len(fields) == 0 {
		return nil
	}
	return a.AddChild(a.Children, fields)
}
