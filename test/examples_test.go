package test

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/testbed"
)

// TestExamplesStart starts every example of the manual in the real binary.
//
// An example is a whole Corefile in a fence marked "corefile". A fragment or a
// syntax summary has a plain fence. It has one directive a line, and "{" at the
// end of a line and "}" on a line of its own. It may name any address, port,
// URL and path: they are moved to loopback, to free ports and below a temporary
// folder. It is given
//
//   - a zone for each `livezone FILE` and `file FILE`, with a delegation "child";
//   - a folder for `directory DIR`, and one with the child's key for `keys DIR`;
//   - a key pair for `key FILE` and for a path such as Kchild.example.+015+12345;
//   - files for `root_hints` and `trust_anchor`;
//   - any other file from a fence on the same page marked "text file=PATH", which
//     also takes the place of the above.
func TestExamplesStart(t *testing.T) {
	t.Parallel()
	root, count := testbed.Root(t), 0
	for _, pattern := range []string{"README.md", "plugin/*/README.md", "docs/*.md"} {
		pages, _ := filepath.Glob(filepath.Join(root, pattern))
		for _, page := range pages {
			text, err := os.ReadFile(page)
			if err != nil {
				t.Fatal(err)
			}
			corefiles, files := examplesIn(string(text))
			for line, corefile := range corefiles {
				count++
				t.Run(fmt.Sprintf("%s:%d", page[len(root)+1:], line), func(t *testing.T) {
					t.Parallel()
					e := &manualExample{t: t, dir: t.TempDir(), ports: map[string]string{}, hosts: map[string]string{}}
					for name, content := range files {
						testbed.WriteFile(t, e.dir, name, content)
					}
					moved := e.rewrite(corefile)
					t.Log("\n" + moved)
					testbed.StartCoreDNS(t, e.dir, moved)
				})
			}
		}
	}
	if count == 0 {
		t.Error("no example was found")
	}
}

var exampleFence = regexp.MustCompile("(?ms)^ *(?:```|~~~) *([^\n]*)\n(.*?)^ *(?:```|~~~) *$")

// examplesIn returns a page's Corefiles by line, and its other files by path.
func examplesIn(page string) (corefiles map[int]string, files map[string]string) {
	corefiles, files = map[int]string{}, map[string]string{}
	for _, at := range exampleFence.FindAllStringSubmatchIndex(page, -1) {
		mark, body := strings.TrimSpace(page[at[2]:at[3]]), page[at[4]:at[5]]
		if _, name, isFile := strings.Cut(mark, " file="); isFile {
			files[name] = body
		} else if strings.EqualFold(mark, "corefile") {
			corefiles[1+strings.Count(page[:at[0]], "\n")] = body
		}
	}
	return corefiles, files
}

// manualExample moves one example into a test.
type manualExample struct {
	t            *testing.T
	dir, root    string
	zone         string // of the present server block
	ports, hosts map[string]string
}

var (
	// These contact the addresses that follow them, by default on port 53.
	exampleDialers = []string{"to", "from", "forward", "primary", "primaries", "secondary", "notify", "peer", "server", "resolver", "upstream", "transfer"}
	// These contact addresses that they find in the DNS.
	exampleSeekers = []string{"childscan", "parentsync", "hsync"}
	exampleKeyPath = regexp.MustCompile(`^K(.*\.)\+\d+\+\d+`)
)

func (e *manualExample) rewrite(corefile string) string {
	var out strings.Builder
	var block [][]string
	depth := 0
	for line := range strings.Lines(corefile) {
		words := strings.Fields(line)
		if at := slices.IndexFunc(words, func(word string) bool { return word[0] == '#' }); at >= 0 {
			words = words[:at]
		}
		if len(words) == 0 {
			continue
		}
		block = append(block, words)
		if depth += strings.Count(strings.Join(words, " "), "{") - strings.Count(strings.Join(words, " "), "}"); depth == 0 {
			for _, words := range e.serverBlock(block) {
				out.WriteString(strings.Join(words, " ") + "\n")
			}
			block = nil
		}
	}
	if block != nil {
		e.t.Fatal("the example's braces do not match")
	}
	return out.String()
}

func (e *manualExample) serverBlock(lines [][]string) [][]string {
	keys := lines[0]
	if len(lines) < 2 || keys[len(keys)-1] != "{" {
		e.t.Fatalf("%q does not open a server block", keys)
	}
	find := func(names ...string) int {
		return 1 + slices.IndexFunc(lines[1:], func(words []string) bool { return slices.Contains(names, words[0]) })
	}
	if keys[0][0] != '(' { // a snippet
		for i, key := range slices.Backward(keys[:len(keys)-1]) {
			scheme := regexp.MustCompile(`^\w+://`).FindString(key)
			zone, port, _ := strings.Cut(strings.TrimSuffix(key[len(scheme):], ","), ":")
			keys[i], e.zone = scheme+zone+":"+e.port(cmp.Or(port, scheme, "53")), strings.TrimSuffix(zone, ".")
		}
		if find("bind") == 0 {
			lines = slices.Insert(lines, 1, []string{"bind", "127.0.0.1"})
		}
		for _, option := range [][]string{{"reach"}, {"root_hints", "loopback.hints"}, {"nameserver_port", "53"}} {
			if find(exampleSeekers...) == 0 || find(option[0]) > 0 {
				continue
			}
			if find("zonecut") == 0 {
				lines = slices.Insert(lines, 1, []string{"zonecut", "{"}, []string{"}"})
			}
			lines = slices.Insert(lines, find("zonecut")+1, option)
		}
	}
	for i := 1; i < len(lines); i++ {
		lines[i] = e.directive(lines[i])
	}
	return lines
}

func (e *manualExample) directive(words []string) []string {
	name := words[0]
	switch {
	case name == "reach":
		return []string{name, "127.0.0.0/8", "::1/128"}
	case name == "nameserver_port" && len(words) > 1:
		return []string{name, e.port(words[1])}
	case slices.Contains([]string{"prometheus", "ready", "health", "pprof"}, name) && (len(words) == 1 || words[1] == "{"):
		return slices.Insert(words, 1, "127.0.0.1:"+e.port(name))
	}
	for i := 1; i < len(words); i++ {
		words[i] = e.argument(name, words[i])
		if match := exampleKeyPath.FindStringSubmatch(filepath.Base(words[i])); match != nil {
			e.supplyKey(words[i], match[1])
		}
	}
	if len(words) > 1 && words[1] != "{" {
		e.supply(name, words[1:])
	}
	return words
}

func (e *manualExample) argument(directive, word string) string {
	if strings.HasPrefix(word, "/") {
		return filepath.Join(e.dir, word)
	}
	if link, err := url.Parse(word); err == nil && link.Scheme != "" && link.Host != "" {
		link.Host = net.JoinHostPort(e.host(link.Hostname()), e.port(cmp.Or(link.Port(), link.Scheme)))
		return link.String()
	}
	if _, err := netip.ParseAddr(word); err == nil || directive == "bind" {
		if slices.Contains(exampleDialers, directive) {
			return net.JoinHostPort(e.host(word), e.port("53"))
		}
		return e.host(word)
	}
	if host, port, err := net.SplitHostPort(word); err == nil && port != "" && strings.Trim(port, "0123456789") == "" {
		return net.JoinHostPort(e.host(host), e.port(port))
	}
	return word
}

// host gives each host an address on loopback.
func (e *manualExample) host(host string) string {
	if slices.Contains([]string{"", "0.0.0.0", "localhost", "127.0.0.1"}, host) {
		return "127.0.0.1"
	}
	if e.hosts[host] == "" {
		e.hosts[host] = fmt.Sprintf("127.0.0.%d", 2+len(e.hosts))
	}
	return e.hosts[host]
}

func (e *manualExample) port(port string) string {
	if e.ports[port] == "" {
		e.ports[port] = strconv.Itoa(testbed.Port(e.t))
	}
	return e.ports[port]
}

func (e *manualExample) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(cmp.Or(e.root, e.dir), name)
}

func (e *manualExample) supply(directive string, args []string) {
	write := func(path, content string) {
		if _, err := os.Stat(path); err != nil {
			testbed.WriteFile(e.t, filepath.Dir(path), filepath.Base(path), content)
		}
	}
	switch path := e.path(args[0]); directive {
	case "livezone", "file":
		write(path, "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n@ NS ns\nns A 127.0.0.1\nchild NS ns.child\nns.child A 127.0.0.1\n")
	case "root":
		e.root = path
		write(filepath.Join(path, ".keep"), "")
	case "directory":
		write(filepath.Join(path, ".keep"), "")
	case "keys":
		e.keygen(path, "child."+e.zone)
	case "key":
		if len(args) == 1 {
			e.supplyKey(args[0], e.zone+".")
		}
	case "root_hints":
		write(path, ". 300 NS root.\nroot. 300 A 127.0.0.1\n")
	case "trust_anchor":
		write(path, ". 300 DS 1 13 2 "+strings.Repeat("ab", 32)+"\n")
	}
}

// keygen makes a key pair, and returns its path less the extension.
func (e *manualExample) keygen(dir, owner string) string {
	out, err := testbed.Run(e.t, testbed.Binaries(e.t).Zonecut, "keygen", "--dir", dir, owner)
	if err != nil {
		e.t.Fatalf("%v: %s", err, out)
	}
	prefix, _, _ := strings.Cut(out, "\n")
	return filepath.Join(dir, filepath.Base(prefix))
}

func (e *manualExample) supplyKey(name, owner string) {
	wanted := strings.TrimSuffix(strings.TrimSuffix(e.path(name), ".key"), ".private")
	if _, err := os.Stat(wanted + ".key"); err == nil {
		return
	}
	made := e.keygen(filepath.Dir(wanted), owner)
	for _, extension := range []string{".key", ".private"} {
		if err := os.Rename(made+extension, wanted+extension); err != nil {
			e.t.Fatal(err)
		}
	}
}
