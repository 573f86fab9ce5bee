package zonefile_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zonefile"
	"github.com/zonecut/zonecut/rr"
)

var origin = dnsname.MustParse("example.")

// collect keeps each record as a line, and fails on one that would change in an answer.
func collect(t *testing.T, lines *[]string) func(zonefile.Record) error {
	return func(r zonefile.Record) error {
		record, err := wire.Unpack(r.Name.String(), r.Type, r.TTL, r.Rdata)
		if err != nil {
			t.Fatalf("%s: %v", r.At, err)
		}
		if again, err := wire.Pack(record); err != nil || again != r.Rdata {
			t.Fatalf("%s: %x packs to %x, %v", r.At, r.Rdata, again, err)
		}
		*lines = append(*lines, strings.ReplaceAll(strings.Replace(rr.Text(record), "\tIN", "", 1), "\t", " "))
		return nil
	}
}

func parse(t *testing.T, r io.Reader) (string, error) {
	var lines []string
	err := zonefile.Parse(r, "db", origin, collect(t, &lines))
	return strings.Join(lines, "|"), err
}

var spellings = []struct{ text, want string }{
	{"$TTL 5\n$ORIGIN Sub\na DELEG server-name=ns,@\n$ORIGIN b.\n DSYNC cds notify 53 t",
		"a.sub.example. 5 DELEG server-name=ns.Sub.example.,Sub.example.|a.sub.example. 5 DSYNC CDS NOTIFY 53 t.b."},
	{"a. 1 DELEG\n DELEGPARAM ; none\n deleg \\# 0", `a. 1 DELEG \# 0|a. 1 DELEGPARAM \# 0|a. 1 DELEG \# 0`},
	{"a. 1 DELEG ( key9=\"\" ; why\n key8=\"a; b\" server-ipv6=::1 )", `a. 1 DELEG server-ipv6=::1 key8=a\059\032b key9`},
	{"a. 1 DELEG mandatory=key65534", "a. 1 DELEG mandatory=key65534"},
	{"a. 1 CSYNC 1 3 A AAAA NS\n CDS 0 0 0 0\n CDNSKEY 0 3 0 0", "a. 1 CSYNC 1 3 A NS AAAA|a. 1 CDS 0 0 0 00|a. 1 CDNSKEY 0 3 0 AA=="},
	{`a. 1 SVCB 0 . ( interval=86400 bootstrap="at-apex,manual" )`, `a. 1 SVCB 0 . bootstrap="at-apex,manual" interval=86400`},
	{"a. 1 TXT " + strings.Repeat("x", 256), `a. 1 TXT "` + strings.Repeat("x", 255) + `" "x"`},
	{"a. NS b.\n 7 NS c.\n NS d.\n$ttl 1W\n 8 NS e.\n NS f.", "a. 3600 NS b.|a. 7 NS c.|a. 7 NS d.|a. 8 NS e.|a. 604800 NS f."},
	{"a. SOA . . 1 2 3 4 5\n 9 NS b.\n NS c.", "a. 5 SOA . . 1 2 3 4 5|a. 9 NS b.|a. 5 NS c."},
	{"; <<>> DiG <<>>\na. 9 IN NS b.\nk. 0 ANY TSIG hmac-sha256. 1 300 4 AAAAAA== 1 NOERROR 0\n NS c.", "a. 9 NS b.|a. 9 NS c."},
	{"a 1 A 192.0.2.1\nin 1 NS ns\n\\$ 1 NS a.", "a.example. 1 A 192.0.2.1|in.example. 1 NS ns.example.|$.example. 1 NS a."},
	{"; caf\xe9 \"(\n\xef\xbb\xbfa. 1 NS b.\n\x1a", "a. 1 NS b."},
	{"$GENERATE 1-2 c$ 1 DELEG server-name=\"ns$\"", "c1.example. 1 DELEG server-name=ns1.example.|c2.example. 1 DELEG server-name=ns2.example."},
	{"", ""},
}

func TestSpellings(t *testing.T) {
	for _, test := range spellings {
		if got, err := parse(t, strings.NewReader(test.text)); err != nil || got != test.want {
			t.Errorf("%q\n got %s, %v\nwant %s", test.text, got, err, test.want)
		}
	}
}

var faults = map[string]string{
	"a A":                             "address is missing",
	"a A 192.0.2.256":                 "not an IPv4",
	"a AAAA 192.0.2.1":                "not an IPv6",
	"a A 192.0.2.1 # why":             "follows the last field",
	"a CH A 192.0.2.1":                "only IN",
	"a CLASS3 A 192.0.2.1":            "only IN",
	"a IN ANY":                        "belongs in messages",
	`a OPT \# 0`:                      "belongs in messages",
	"a IN":                            "no type",
	"a NOPE b":                        `unknown record type "NOPE"`,
	" b A 192.0.2.1":                  "starts with a space",
	"a 2147483648 NS b":               "TTL",
	"a 1x NS b":                       "TTL",
	"a..b NS b":                       "1 to 63",
	`a\256 NS b`:                      "three digits",
	"münchen NS b":                    "xn--",
	"a NS b\u00a0":                    "not ASCII",
	`a NS "b"`:                        "may not be quoted",
	"a NS b\\":                        "backslash ends",
	"a NS b\x00":                      "control character",
	"a MX 65536 b":                    "preference",
	`a MX \# 2 000a`:                  "cut short",
	`a SVCB \# 2 0001`:                "cut short",
	`a NS \# 2 c000`:                  "compressed",
	`a A \# 0`:                        "missing",
	`a A \# 5 c000020100`:             "malformed",
	`a A \# 4 c0`:                     "announces 4",
	`a DELEG \# 3 000100`:             "ends inside",
	`a TYPE61440 \# 4 00000000`:       "needs a value",
	"a DELEG invalid":                 "unknown key",
	"a DSYNC":                         "4 fields",
	"a DS 1 13 2 abcd":                "has 32 octets, not 2",
	"a DS 1 13 2":                     "digest is missing",
	"a DNSKEY 256 3 13 a":             "not base64",
	"a LOC":                           "missing",
	"a LOC north":                     "bad LOC",
	"a SVCB 0 . interval=1d":          "number of seconds",
	"a TYPE999 b":                     `\# LENGTH HEX`,
	"a TXT \"b\nc\"":                  "quote is not closed",
	"a TXT “b c”":                     "typographic",
	"a TXT ( b\nc NS d":               "never closed",
	"a TXT b )":                       "no (",
	"$ORIGIN":                         "one value",
	"$NOPE 1":                         "unknown directive",
	"$INCLUDE other":                  "not allowed",
	"$GENERATE 2-1 a NS b":            "range",
	"$GENERATE 1-2 ${-5} NS b":        "modifier",
	"$GENERATE 0-99999999 $ NS b":     "more than",
	"$GENERATE 255-256 $ A 192.0.2.$": "at 256",
}

func TestFaultsNameTheirLineAndCause(t *testing.T) {
	check := func(text, want string) {
		_, err := parse(t, strings.NewReader("@ NS (\r\nns )\r\n"+text))
		if _, ok := errors.AsType[*zonefile.Error](err); !ok || !strings.HasPrefix(err.Error(), "db:3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want db:3 and %q", text, err, want)
		}
	}
	for text, want := range faults {
		check(text, want)
	}
	check(strings.Repeat("abc.", 62)+"x NS b", "over 255")
	check("a TXT "+strings.Repeat("x", 1<<16), "over the limit")
	check("a TXT "+strings.Repeat("x", 1<<20), "is over")
	check("$GENERATE 1-2 $ TXT "+strings.Repeat("x", 4096), "over 4096 bytes")
	check("a TXT ("+strings.Repeat("xxxxxxx\n", 1<<18), "not closed within")
}

func TestEncodings(t *testing.T) {
	const text, want = "a. 1 TXT ( é\n b ) ; ü\n\n NS c.", `a. 1 TXT "\195\169" "b"|a. 1 NS c.`
	for i, form := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, newline := range []string{"\n", "\r\n", "\r"} {
			saved, err := form.NewEncoder().String(strings.ReplaceAll(text, "\n", newline))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(iotest.OneByteReader(textfile.Decode(strings.NewReader(saved)))); string(got) != text {
				t.Errorf("encoding %d with %q decodes to %q, %v", i, newline, got, err)
			}
			if got, err := parse(t, strings.NewReader(saved)); got != want {
				t.Errorf("encoding %d with %q reads as %s, %v", i, newline, got, err)
			}
		}
	}
}

func TestErrorsOfReaderAndEmitAreWrapped(t *testing.T) {
	cause := errors.New("cause")
	if got, err := parse(t, io.MultiReader(strings.NewReader("a NS cut.sho"), iotest.ErrReader(cause))); got != "" || !errors.Is(err, cause) {
		t.Errorf("a failed read gives %q, %v", got, err)
	}
	err := zonefile.Parse(strings.NewReader("\na NS b"), "db", origin, func(zonefile.Record) error { return cause })
	if !errors.Is(err, cause) || err.Error() != "db:2: cause" {
		t.Errorf("a failed emit gives %v", err)
	}
}

func TestInclude(t *testing.T) {
	dir := t.TempDir()
	var want []zonefile.Source
	write := func(name, text string) {
		want = append(want, zonefile.Source{Path: testbed.WriteFile(t, dir, name, text), Digest: sha256.Sum256([]byte(text))})
	}
	write("db", "a 1 NS x\n$INCLUDE \"sub dir/one\" one\n NS y\n$include sub\\ dir/two")
	write("sub dir/one", "\xef\xbb\xbf@ NS x\r\n$ORIGIN other.\r\n$INCLUDE two")
	write("sub dir/two", "b DELEG server-name=x")
	var lines []string
	sources, err := zonefile.Read(want[0].Path, origin, collect(t, &lines))
	if err != nil || !slices.Equal(sources, want) || !slices.Equal(lines, []string{
		"a.example. 1 NS x.example.", "one.example. 1 NS x.one.example.", "b.other. 1 DELEG server-name=x.other.",
		"a.example. 1 NS y.example.", "b.example. 1 DELEG server-name=x.example.",
	}) {
		t.Errorf("got %q from %v, %v", lines, sources, err)
	}
}

func TestIncludeFaults(t *testing.T) {
	dir := t.TempDir()
	read := func(text string) ([]zonefile.Source, error) {
		return zonefile.Read(testbed.WriteFile(t, dir, "db", text), origin, func(zonefile.Record) error { return nil })
	}
	text := "$INCLUDE absent\n" + strings.Repeat("; more than one buffer\n", 5000)
	sources, err := read(text)
	if !errors.Is(err, fs.ErrNotExist) || !slices.Equal(sources, []zonefile.Source{
		{Path: filepath.Join(dir, "db"), Digest: sha256.Sum256([]byte(text))}, {Path: filepath.Join(dir, "absent")},
	}) {
		t.Errorf("a missing file gives %v, %v", sources, err)
	}

	testbed.WriteFile(t, dir, "broken", "\n NS a")
	for i := range 20 {
		testbed.WriteFile(t, dir, fmt.Sprint(i), fmt.Sprint("$INCLUDE ", i+1))
	}
	for name, want := range map[string]string{
		"broken": "broken:2: the line starts with a space", "db": "includes itself", ".": "directory",
		"0": "nested more than 16", os.DevNull: "not a regular file",
	} {
		if _, err := read("$INCLUDE " + name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, test := range spellings {
		f.Add(test.text)
	}
	for text := range faults {
		f.Add(text)
	}
	types, err := os.ReadFile(typesZone)
	if err != nil {
		f.Fatal(err)
	}
	for line := range strings.Lines(string(types)) {
		f.Add("a NS b\n" + line)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var lines []string
		check := collect(t, &lines)
		err := zonefile.Parse(strings.NewReader(text), "db", origin, func(r zonefile.Record) error {
			if len(lines) > 100 {
				return errors.New("enough")
			}
			return check(r)
		})
		if failure, ok := errors.AsType[*zonefile.Error](err); err != nil && (!ok || failure.At.Line < 1) {
			t.Fatalf("%v has no place", err)
		}
	})
}

func BenchmarkDelegations(b *testing.B) {
	var zone []byte
	for i := range 10000 {
		zone = fmt.Appendf(zone, "c%d NS ns1.host.test.\nc%[1]d NS ns.c%[1]d\nns.c%[1]d A 127.0.0.1\nc%[1]d DS 1 13 2 %064[1]x\n", i)
	}
	text := string(zone)
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		if err := zonefile.Parse(strings.NewReader(text), "db", origin, func(zonefile.Record) error { return nil }); err != nil {
			b.Fatal(err)
		}
	}
}
