package announce

import (
	"testing"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/rr"
)

// Whatever line is accepted must give one record, under _dsync.
func FuzzTableLine(f *testing.F) {
	for _, line := range []string{"a CDS NOTIFY 1 t.test.", "a.b.example. ANY 2 53 t # c", `a\.b CSYNC SCANNER 0 .`, "a,CDS", "; only"} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		a := New(dnsname.MustParse("example."))
		if fields, _ := textfile.Fields(line); len(fields) == 0 || a.AddChild(a.Children, fields) != nil {
			return
		}
		records, _, err := a.Records(a.Parent)
		count := 0
		for node := range records.Names().Subtree(a.Root()) {
			count += node.Set(rr.TypeDSYNC).Len()
		}
		if err != nil || count != len(a.Children) {
			t.Errorf("%d records for %d children: %v", count, len(a.Children), err)
		}
	})
}
