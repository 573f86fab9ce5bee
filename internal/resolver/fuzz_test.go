package resolver

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/validate"
)

// FuzzFiles reads one text as root hints, as trust anchors and as forwarders.
func FuzzFiles(f *testing.F) {
	f.Add(". 3600 NS A.Root.\na.root. A 127.0.0.1\n AAAA ::1")
	f.Add(". DS 1 15 2 " + strings.Repeat("ab", 32) + "\nlab. DNSKEY 257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=")
	f.Add("127.0.0.1 [::1]:5353")
	path := filepath.Join(f.TempDir(), "file")
	write := func(t *testing.T, text string) string {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "$") { // $INCLUDE would read any file, and zonefile has a target for the others
			return
		}
		hints, noHints := ReadHints(write(t, text))
		anchors, noAnchors := ReadAnchors(path)
		if noHints == nil {
			var written strings.Builder
			for _, host := range hints.NS {
				fmt.Fprintf(&written, ". NS \\# %d %x\n", host.WireLen(), host.AppendWire(nil))
			}
			for host, addrs := range hints.Glue {
				for _, addr := range addrs {
					fmt.Fprintf(&written, "%s %s %s\n", host, map[bool]string{true: "A", false: "AAAA"}[addr.Is4()], addr)
				}
			}
			if again, err := ReadHints(write(t, written.String())); !strings.Contains(written.String(), "$") && !reflect.DeepEqual(again, hints) {
				t.Fatalf("%s reads as %v, %v", &written, again, err)
			}
		}
		for zone, ds := range anchors {
			if len(validate.UsableDS(ds)) == 0 {
				t.Fatalf("%s has no usable anchor", zone)
			}
		}
		if noAnchors == nil && (len(anchors) == 0 || noHints == nil) {
			t.Fatalf("it passes as the anchors %v", anchors)
		}
		forwarders, _ := ParseForwarders(strings.Fields(text))
		for _, forwarder := range forwarders {
			if again, err := ParseForwarders([]string{forwarder.String()}); err != nil || again[0] != forwarder || forwarder.Port() == 0 {
				t.Fatalf("%s reads as %v, %v", forwarder, again, err)
			}
		}
	})
}
