package zonefile_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zonefile"
)

const typesZone = "testdata/types.zone"

// TestAgreesWithBIND compares octets: BIND's raw format passes no text parser.
func TestAgreesWithBIND(t *testing.T) {
	compiled := filepath.Join(t.TempDir(), "raw")
	// With -i none it looks up no names.
	if out, err := testbed.Run(t, testbed.Need(t, "named-compilezone"),
		"-i", "none", "-k", "ignore", "-n", "ignore", "-F", "raw=0", "-o", compiled, "example.", typesZone); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	theirs := readRaw(t, compiled)
	_, err := zonefile.Read(typesZone, origin, func(r zonefile.Record) error {
		if !theirs[describe(r)] {
			t.Errorf("%s: BIND has no %s", r.At, describe(r))
		}
		delete(theirs, describe(r))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for record := range theirs {
		t.Errorf("only BIND has %s", record)
	}
}

func describe(r zonefile.Record) string {
	return fmt.Sprintf("%s %d TYPE%d %x", r.Name, r.TTL, r.Type, r.Rdata)
}

// readRaw reads version 0 of the raw format. After a header of 12 octets, each
// RRset has its length (4), class, type and covered type (2 each), TTL and count
// (4 each), and then the owner and every RDATA behind a length of 2.
func readRaw(t *testing.T, path string) map[string]bool {
	t.Helper()
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	take := func(n int) (taken []byte) {
		taken, raw = raw[:n], raw[n:]
		return taken
	}
	counted := func() []byte { return take(int(binary.BigEndian.Uint16(take(2)))) }
	records := map[string]bool{}
	for take(12); len(raw) > 0; {
		head := take(18)
		r := zonefile.Record{Type: binary.BigEndian.Uint16(head[6:]), TTL: binary.BigEndian.Uint32(head[10:])}
		if r.Name, _, err = dnsname.FromWire(counted()); err != nil {
			t.Fatal(err)
		}
		for range binary.BigEndian.Uint32(head[14:]) {
			r.Rdata = wire.Canonical(r.Type, counted())
			records[describe(r)] = true
		}
	}
	return records
}
