package zonefile

import (
	"testing"

	"github.com/zonecut/zonecut/rr"
)

// One odd record must not cost a provider the owner's whole zone.
func TestOddHSYNCRecordsPassInATransfer(t *testing.T) {
	for _, c := range []struct {
		rrtype uint16
		rdata  string
	}{{rr.TypeHSYNC, "\x00\x01\x01\x01A\x00"}, {rr.TypeHSYNCPARAM, ""}, {rr.TypeHSYNCPARAM, "\x00"}} {
		if got, err := CheckRdata(c.rrtype, []byte(c.rdata)); err != nil || string(got) != c.rdata {
			t.Errorf("%q: got %q, %v", c.rdata, got, err)
		}
	}
}
