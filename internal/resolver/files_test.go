package resolver

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestBuiltInsEqualDebiansRootData(t *testing.T) {
	const dir = "/usr/share/dns/"
	if _, err := os.Stat(dir + "root.hints"); err != nil {
		t.Skip("dns-root-data is not installed")
	}
	if hints, err := ReadHints(dir + "root.hints"); err != nil || !reflect.DeepEqual(hints, IANAHints()) {
		t.Errorf("got %v, %v\nwant %v", hints, err, IANAHints())
	}
	for _, file := range []string{"root.key", "root.ds"} {
		if anchors, err := ReadAnchors(dir + file); err != nil || !reflect.DeepEqual(anchors, IANAAnchors()) {
			t.Errorf("%s: got %x, %v", file, anchors, err)
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	file := func(text string) string { return testbed.WriteFile(t, t.TempDir(), "file", text) }
	hints, err := ReadHints(file("\ufeff; lab\r\n. 3600 NS A.Root.\r\na.root. A 127.0.0.1\r\n AAAA ::1"))
	if got := fmt.Sprint(hints.NS, hints.Glue); err != nil || got != "[a.root.] map[a.root.:[127.0.0.1 ::1]]" {
		t.Errorf("got %s, %v", got, err)
	}
	if _, err := ReadHints(file(". NS a.root.\nb.root. A 127.0.0.1")); err == nil {
		t.Error("hints without a usable address were taken")
	}
	const key = " 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
	for text, want := range map[string]string{
		"test. DNSKEY 257" + key:                       "<nil>",
		"test. DNSKEY 385" + key:                       "revoked",
		"test. DS 1 200 2 " + strings.Repeat("ab", 32): "unsupported",
		"; nothing":         "no DS or DNSKEY",
		"test. A 127.0.0.1": "not A",
	} {
		if _, err := ReadAnchors(file(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
	for text, want := range map[string]string{"::1 127.0.0.1:5353": "[[::1]:53 127.0.0.1:5353]", "localhost": "[]", "127.0.0.1:0": "[]"} {
		if addrs, err := ParseForwarders(strings.Fields(text)); fmt.Sprint(addrs) != want || (err == nil) != (len(addrs) > 0) {
			t.Errorf("%s: got %s, %v; want %s", text, addrs, err, want)
		}
	}
}
