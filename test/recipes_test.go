package test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

const (
	recipeSOA    = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n"
	recipeParent = recipeSOA + "@ NS ns\nns A 127.0.0.1\nchild NS ns1.child\nns1.child A 127.0.1.1\n"
	recipeChild  = "child.example.org."
)

// kitchen runs the Corefiles of docs/recipes.md, moved as TestExamplesStart moves
// them. Its servers share one port, below an unsigned root at 127.0.0.53.
type kitchen struct {
	t            *testing.T
	page         string
	ports, hosts map[string]string
	port         int
}

func newKitchen(t *testing.T) *kitchen {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join(testbed.Root(t), "docs", "recipes.md"))
	if err != nil {
		t.Fatal(err)
	}
	k := &kitchen{t: t, page: string(page), port: testbed.Port(t)}
	k.ports = map[string]string{"53": strconv.Itoa(k.port)}
	k.hosts = map[string]string{
		"192.0.2.53": "127.0.0.1", "192.0.2.1": "127.0.0.2", "198.51.100.1": "127.0.0.2", "registry.example.net": "127.0.0.1", "127.0.1.1": "127.0.1.1",
	}
	return k
}

func (k *kitchen) at(ip string) string { return net.JoinHostPort(ip, strconv.Itoa(k.port)) }

// serve has stock CoreDNS serve a zone.
func (k *kitchen) serve(ip, origin, zone string) {
	dir := k.t.TempDir()
	testbed.WriteFile(k.t, dir, "db", zone)
	testbed.StartCoreDNS(k.t, dir, fmt.Sprintf("%s:%d {\nbind %s\nfile db\ntransfer {\nto *\n}\n}", origin, k.port, ip))
}

// cook starts a recipe with more files, after edits that are old and new texts in turn.
func (k *kitchen) cook(heading string, files map[string]string, edits ...string) operator {
	k.t.Helper()
	_, section, _ := strings.Cut(k.page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	corefiles, given := examplesIn(section)
	if len(corefiles) != 1 {
		k.t.Fatalf("%q has %d Corefiles", heading, len(corefiles))
	}
	e := &manualExample{t: k.t, dir: k.t.TempDir(), ports: k.ports, hosts: k.hosts}
	given["loopback.hints"] = ". NS ns.\nns. A 127.0.0.53\n"
	given["anchor"] = "unused. DS 1 13 2 " + someDigest + "\n"
	for _, set := range []map[string]string{given, files} {
		for name, content := range set {
			testbed.WriteFile(k.t, e.dir, name, content)
		}
	}
	for _, corefile := range corefiles {
		moved := e.rewrite(strings.NewReplacer(edits...).Replace(corefile))
		testbed.StartCoreDNS(k.t, e.dir, strings.ReplaceAll(moved, "root_hints loopback.hints\n", "root_hints loopback.hints\ntrust_anchor anchor\n"))
	}
	return operatorOf(k.t, e.dir)
}

// awaitSays is operator.says for what takes a while.
func awaitSays(o operator, pattern string, args ...string) (match []string) {
	o.t.Helper()
	testbed.Eventually(o.t, func() error {
		out, _ := o.try(args...)
		if match = regexp.MustCompile(pattern).FindStringSubmatch(out); match == nil {
			return fmt.Errorf("zonecut %v: want %s in\n%s", args, pattern, out)
		}
		return nil
	})
	return match
}

// addServer starts the child's recipe with a second name server, and confirms its key as the recipes say.
func (k *kitchen) addServer(parent operator, parentIP string) {
	k.t.Helper()
	k.serve("127.0.0.53", ".", recipeSOA+"@ NS ns\nns A 127.0.0.53\nexample.org NS ns.example.org\nns.example.org A "+parentIP+"\n")
	child := k.cook("A child", map[string]string{"db.child.example.org": recipeSOA + "@ NS ns1\n@ NS ns2\nns1 A 127.0.1.1\nns2 A 127.0.1.1\n"},
		"parentsync", "bind 127.0.1.1\nparentsync")
	fingerprint := awaitSays(child, `fingerprint (\w{32})`, "parent", "status")[1]
	awaitSays(parent, fingerprint, "keys", "list")
	parent.says("trusted", "keys", "trust", recipeChild, fingerprint)
	child.says(recipeChild, "parent", "check", recipeChild)
}

func (k *kitchen) awaitSecondServer(ip string) {
	k.t.Helper()
	testbed.Eventually(k.t, func() error {
		reply, err := testbed.TryAsk(k.at(ip), recipeChild, dns.TypeNS)
		if err == nil && summary(reply.Ns, 0) != "ns1."+recipeChild+" ns2."+recipeChild {
			err = fmt.Errorf("the parent has %v", reply.Ns)
		}
		return err
	})
}

func TestRecipeForDELEG(t *testing.T) {
	k := newKitchen(t)
	k.cook("DELEG on an existing fleet", nil)
	for flag, want := range map[string]string{"--de": "DELEG\tserver-name=ns.example.net.", "--norec": "NS\tns.example.net."} {
		if out, err := testbed.Run(t, testbed.Binaries(t).Zonecut, "query", "@"+k.at("127.0.0.1"), flag, "www."+recipeChild); err != nil || !strings.Contains(out, want) {
			t.Errorf("with %s: %v\n%s", flag, err, out)
		}
	}
}

func TestRecipesForParentAndChild(t *testing.T) {
	k := newKitchen(t)
	parent := k.cook("A self-contained parent", map[string]string{"db.example.org": recipeParent})
	parent.says("For the parent: example.org. .*DS", "signer", "status")
	k.addServer(parent, "127.0.0.1")
	k.awaitSecondServer("127.0.0.1")
}

func TestRecipeForASidecar(t *testing.T) {
	k, dir := newKitchen(t), t.TempDir()
	_, files := examplesIn(k.page)
	testbed.WriteFile(t, dir, "db", strings.Replace(recipeParent, "127.0.0.1", "127.0.0.2", 1)+"_dsync NS sidecar\nsidecar A 127.0.0.1\n")
	testbed.StartKnot(t, dir, k.at("127.0.0.2"), `key:
  - id: zonecut.
    algorithm: hmac-sha256
    secret: `+strings.Split(files["zonecut.key"], `"`)[3]+`
acl:
  - id: zonecut
    key: zonecut.
    action: [update, transfer]
zone:
  - domain: example.org.
    file: db
    acl: zonecut`)
	k.addServer(k.cook("A sidecar to BIND or Knot", nil), "127.0.0.2")
	k.awaitSecondServer("127.0.0.2")
}

func TestRecipeForARegistry(t *testing.T) {
	k, posted := newKitchen(t), make(chan string, 16)
	socket, err := net.Listen("tcp", testbed.Addr(testbed.Port(t)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	go http.Serve(socket, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { //nolint:errcheck // it ends with the socket
		body, _ := io.ReadAll(r.Body)
		posted <- string(body)
	}))
	_, k.ports["http"], _ = net.SplitHostPort(socket.Addr().String())
	updates := testbed.Port(t)
	k.ports["5302"] = strconv.Itoa(updates)
	k.serve("127.0.0.2", "example.org.", strings.Replace(recipeParent, "127.0.0.1", "127.0.0.2", 1)+
		fmt.Sprintf("*._dsync TYPE66 \\# 26 00ff02%04x 0775706461746572 076578616d706c65 036f7267 00\nupdater A 127.0.0.1\n", updates))
	parent := k.cook("A registry with a webhook", nil, "https:", "http:")
	k.addServer(parent, "127.0.0.2")
	awaitSays(parent, recipeChild+" +taken", "changes", "list")
	// The child sends its first DS and its new server apart, and this registry publishes neither.
	if body := <-posted; !regexp.MustCompile(`"changes":\[\{"name":"child.example.org.","type":"(DS|NS)"`).MatchString(body) {
		t.Errorf("the webhook got %s", body)
	}
}

// TestRecipeForAProvider stops where other providers and the parent come in.
func TestRecipeForAProvider(t *testing.T) {
	k := newKitchen(t)
	record := regexp.MustCompile("`(@ HSYNC .*?)`").FindStringSubmatch(k.page)[1]
	dir := t.TempDir()
	testbed.WriteFile(t, dir, "db", recipeSOA+"@ NS ns1.provider.example.\n"+record+"\n")
	testbed.StartCoreDNS(t, dir, fmt.Sprintf("customer.example:%d {\nbind 127.0.0.2\nlivezone db {\nnotify none\n}\ntransfer {\nto *\n}\n}", k.port))
	provider := k.cook("A multi-signer provider", nil)
	awaitSays(provider, `(?s)customer.example.: form the group.*agent.provider.example. is ON and signs: this agent`, "hsync", "status")
	answer := testbed.Ask(t, k.at("127.0.0.1"), "customer.example.", dns.TypeSOA, testbed.DO).Answer
	if !slices.ContainsFunc(answer, func(record dns.RR) bool { return record.Header().Rrtype == dns.TypeRRSIG }) {
		t.Errorf("the provider answers %v", answer)
	}
}
