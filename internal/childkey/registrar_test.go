package childkey

import (
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
)

func listed(t *testing.T, path, text string) (children []string, err error) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	granted := map[dnsname.Name]bool{}
	err = (&Registrar{Origin: dnsname.MustParse("example."), ListFile: path}).readList(granted)
	for _, child := range slices.Sorted(maps.Keys(granted)) {
		children = append(children, child.String())
	}
	return children, err
}

func TestRegistrarList(t *testing.T) {
	for text, want := range map[string]string{
		"\ufeff# ours\rA\rb.example ; new": "[a.example. b.example.] <nil>",
		"\xff\xfea\x00\r\x00\n\x00b\x00":   "[a.example. b.example.] <nil>",
		"Our customers\na":                 `[a.example.] list:1: "Our customers": a line holds the name of one child`,
		"a\nb\tactive\nc":                  "[a.example. c.example.] list:2: ",
		"a,b":                              `[] list:1: "a,b": fields are plain ASCII`,
		"a;b":                              `[] list:1: "a;b": fields are plain ASCII`,
		`"a"`:                              "[] list:1: ",
		"bücher":                           "xn-- form",
		"a.other.":                         "[] list:1: a.other. cannot be a child",
	} {
		dir := t.TempDir()
		children, err := listed(t, filepath.Join(dir, "list"), text)
		if got := strings.Replace(fmt.Sprint(children, err), dir+"/", "", 1); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

// FuzzRegistrarList covers the reader of tables and its decoding too.
func FuzzRegistrarList(f *testing.F) {
	f.Add("shop\r\nblog.example.  # since March\n; a\\.b\n*\n")
	f.Add("\xff\xfea\x00\r\x00\n\x00b\x00")
	path := filepath.Join(f.TempDir(), "list")
	f.Fuzz(func(t *testing.T, text string) {
		children, err := listed(t, path, text)
		if len(children) > 1+strings.Count(text, "\n")+strings.Count(text, "\r") {
			t.Fatalf("more children than lines: %q", children)
		}
		for _, child := range children {
			if child == "example." || !dns.IsSubDomain("example.", child) || strings.HasPrefix(child, "*.") {
				t.Fatalf("it grants %s", child)
			}
		}
		if !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\ufeff") || len(text) > textfile.MaxSmall/2 {
			return
		}
		wide := []byte{0xff, 0xfe}
		for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(text, "\n", "\r\n"))) {
			wide = binary.LittleEndian.AppendUint16(wide, unit)
		}
		if again, wideErr := listed(t, path, string(wide)); !slices.Equal(again, children) || fmt.Sprint(wideErr) != fmt.Sprint(err) {
			t.Fatalf("%q, %v; in UTF-16 %q, %v", children, err, again, wideErr)
		}
	})
}
