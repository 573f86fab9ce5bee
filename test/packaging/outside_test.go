package packaging

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/order"
	"github.com/zonecut/zonecut/internal/testbed"
)

func wantPlugins(t *testing.T, binary string, want ...string) {
	t.Helper()
	var got []string
	for word := range strings.FieldsSeq(run(t, "", binary, "-plugins")) {
		if name := strings.TrimPrefix(word, "dns."); slices.Contains(order.Suite, name) {
			got = append(got, name)
		}
	}
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("the binary has %v of the suite, want %v", got, want)
	}
}

func TestPluginCfgFromGit(t *testing.T) {
	t.Parallel()
	p, lines := checkOutCoreDNS(t, currentCoreDNS(t))
	p.requireFromGit()
	binary := p.buildWith(slim(withManualsLines(t, lines)))
	wantPlugins(t, binary, order.Suite...)
	if log := smokeTest(t, binary).Log(); strings.Contains(log, "Before CoreDNS") {
		t.Errorf("a current CoreDNS is taken for an older one:\n%s", log)
	}
}

func TestMainGoFromGit(t *testing.T) {
	t.Parallel()
	p := newProject(t)
	p.run("go", "mod", "init", "mydns")
	p.requireFromGit()
	testbed.WriteFile(t, p.dir, "main.go", manual(t, "go"))
	binary := filepath.Join(p.build("."), "mydns")
	wantPlugins(t, binary, order.Suite...)
	smokeTest(t, binary)
}

func TestDelegAloneInTheWrongPlace(t *testing.T) {
	t.Parallel()
	p, lines := checkOutCoreDNS(t, currentCoreDNS(t))
	lines = withManualsLines(t, lines)
	before := strings.Split(read(t, p.dir, "go.mod"), "\n")
	p.requireFromArchive()

	binary := p.buildWith(only(t, lines, "root bind errors tsig acl transfer file deleg"))
	const directives = "deleg\nfile example.zone"
	output := newSite(t).wantRefusal(binary, directives, "wrong order")
	_, message, found := strings.Cut(output, "plugin/deleg")
	if !found || !strings.Contains(read(t, testbed.Root(t), "docs", "install.md"), "plugin/deleg"+message) {
		t.Errorf("the manual shows another message than:\n%s", output)
	}
	_, advice, _ := strings.Cut(output, "build again:\n")
	binary = p.buildWith(only(t, lines, advice))
	wantPlugins(t, binary, "deleg")
	s := newSite(t)
	s.start(binary, directives)
	wantReferralsByDE(t, s.addr)

	for line := range strings.SplitSeq(read(t, p.dir, "go.mod"), "\n") {
		if !slices.Contains(before, line) && !strings.Contains(line, suite) {
			t.Errorf("deleg changed CoreDNS's go.mod: %s", line)
		}
	}
}

// mainWith is the manual's main.go with one package of the suite, and few stock plugins.
func mainWith(t *testing.T, pkg string) string {
	t.Helper()
	var stock string
	for name := range strings.FieldsSeq("bind file tsig whoami") {
		stock += fmt.Sprintf("_ %q\n", coreDNS+"/plugin/"+name)
	}
	return strings.NewReplacer(`_ "`+coreDNS+`/core/plugin"`, stock, suite+"/suite", suite+"/"+pkg).Replace(manual(t, "go"))
}

func TestEachPluginAlone(t *testing.T) {
	t.Parallel()
	p := newProject(t)
	p.run("go", "mod", "init", "mydns")
	p.requireFromArchive()
	for _, name := range order.Suite {
		testbed.WriteFile(t, p.dir, name+"/main.go", mainWith(t, "plugin/"+name))
	}
	binaries := p.build("./...")

	listen := " {\nlisten " + testbed.Addr(testbed.Port(t)) + "\n}\nfile example.zone"
	const unchangeable = "serve it with `livezone`, or name a `primary` or `webhook`"
	cases := map[string]struct {
		directives string
		lacks      string // or else it answers this:
		name       string
		qtype      uint16
	}{
		"zonecut":    {directives: onLoopback + "file plain.zone", name: "example.", qtype: dns.TypeSOA},
		"livezone":   {directives: "livezone plain.zone {\nsign\n}", name: "example.", qtype: dns.TypeDNSKEY},
		"dsync":      {directives: "dsync {\nendpoint CDS NOTIFY 5359 ns.example.\n}\nfile plain.zone", name: "child._dsync.example.", qtype: typeDSYNC},
		"deleg":      {directives: "deleg\nwhoami", lacks: "needs a backend"},
		"parentsync": {directives: "parentsync\nwhoami", lacks: "livezone"},
		"ddnsrecv":   {directives: "ddnsrecv" + listen, lacks: unchangeable},
		"childscan":  {directives: "childscan" + listen, lacks: unchangeable},
		"hsync":      {directives: "tsig {\nsecret agent. " + secret + "\n}\nhsync combiner {\nagent_key agent.\n}", lacks: "needs a `livezone`"},
	}
	for _, name := range order.Suite {
		t.Run(name, func(t *testing.T) {
			binary, c, s := filepath.Join(binaries, name), cases[name], newSite(t)
			wantPlugins(t, binary, name)
			testbed.WriteFile(t, s.dir, "plain.zone", plainZone)
			if c.lacks != "" {
				s.wantRefusal(binary, c.directives, c.lacks)
				return
			}
			s.start(binary, c.directives)
			if reply := testbed.Ask(t, s.addr, c.name, c.qtype); !has(reply.Answer, c.qtype) {
				t.Errorf("want an answer, got:\n%s", reply)
			}
		})
	}
}
