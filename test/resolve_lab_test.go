package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/testbed"
)

// hierarchy is name servers on loopback addresses that share a port. It is
// built from the leaves up, as each parent needs the DS of its children.
type hierarchy struct {
	t             *testing.T
	port          int
	hints, anchor string
}

// labZone is a zone file.
type labZone struct{ origin, text string }

const (
	labRoot = "127.0.0.1"
	labSOA  = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 864000 300\n"
	labWWW  = "www A 192.0.2.80\n"
)

func newHierarchy(t *testing.T) *hierarchy { return &hierarchy{t: t, port: testbed.Port(t)} }

func (h *hierarchy) at(ip string) string { return net.JoinHostPort(ip, strconv.Itoa(h.port)) }

// apexAt starts a zone whose one server is at ip.
func apexAt(origin, ip, text string) labZone {
	return labZone{origin, fmt.Sprintf("$ORIGIN %s\n%s@ NS ns\nns A %s\n%s\n", origin, labSOA, ip, text)}
}

func nsCut(child, ip string) string {
	return fmt.Sprintf("%[1]s NS ns.%[1]s\nns.%[1]s A %[2]s\n", child, ip)
}

// signWithLDNS returns the signed zone and its DS line.
func (h *hierarchy) signWithLDNS(zone labZone, algorithm string, flags ...string) (labZone, string) {
	h.t.Helper()
	dir := h.t.TempDir()
	run := func(program string, args ...string) string {
		cmd := exec.CommandContext(h.t.Context(), testbed.Need(h.t, program), args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			h.t.Fatalf("%s: %v\n%s", program, err, out)
		}
		return strings.TrimSpace(string(out))
	}
	key := run("ldns-keygen", "-k", "-a", algorithm, "-b", "1024", zone.origin)
	run("ldns-signzone", slices.Concat(flags, []string{"-f", "signed", testbed.WriteFile(h.t, dir, "zone", zone.text), key})...)
	signed, err := os.ReadFile(filepath.Join(dir, "signed"))
	if err != nil {
		h.t.Fatal(err)
	}
	return labZone{zone.origin, string(signed)}, run("ldns-key2ds", "-n", "-2", key+".key") + "\n"
}

func (h *hierarchy) nsd(ip string, zones ...labZone) {
	dir, config := h.t.TempDir(), ""
	for i, zone := range zones {
		config += fmt.Sprintf("zone:\n  name: %q\n  zonefile: %q\n", zone.origin, testbed.WriteFile(h.t, dir, fmt.Sprint("zone", i), zone.text))
	}
	testbed.StartNSD(h.t, dir, h.at(ip), config)
	h.awaitZones(ip, zones)
}

func (h *hierarchy) knot(ip string, zones ...labZone) {
	dir, config := h.t.TempDir(), "zone:\n"
	for i, zone := range zones {
		config += fmt.Sprintf("  - domain: %q\n    file: %q\n", zone.origin, testbed.WriteFile(h.t, dir, fmt.Sprint("zone", i), zone.text))
	}
	testbed.StartKnot(h.t, dir, h.at(ip), config)
	h.awaitZones(ip, zones)
}

func (h *hierarchy) awaitZones(ip string, zones []labZone) {
	for _, zone := range zones {
		testbed.Eventually(h.t, func() error {
			reply, err := testbed.TryAsk(h.at(ip), zone.origin, dns.TypeSOA)
			if err == nil && len(reply.Answer) == 0 {
				return fmt.Errorf("%s is not loaded", zone.origin)
			}
			return err
		})
	}
}

// zonecut serves a zone that it signs itself with a chain, nsec or nsec3, and returns its DS line.
func (h *hierarchy) zonecut(ip string, zone labZone, chain string) string {
	dir := h.t.TempDir()
	testbed.WriteFile(h.t, dir, "zone", zone.text)
	testbed.StartCoreDNS(h.t, dir, fmt.Sprintf(
		"%s:%d {\nbind %s\nzonecut {\nreach 127.0.0.0/8 ::1/128\n}\ndeleg\nlivezone zone {\nsign %s\n}\n}\n", zone.origin, h.port, ip, chain))
	var ds string
	for _, record := range testbed.Ask(h.t, h.at(ip), zone.origin, dns.TypeDNSKEY).Answer {
		if key, ok := record.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 {
			ds += key.ToDS(dns.SHA256).String() + "\n"
		}
	}
	return ds
}

// knotRoot has Knot serve a signed root with these delegations.
func (h *hierarchy) knotRoot(text string) {
	root, ds := h.signWithLDNS(apexAt(".", labRoot, text), "RSASHA256")
	h.knot(labRoot, root)
	h.trust(ds)
}

func (h *hierarchy) trust(rootDS string) {
	dir := h.t.TempDir()
	h.hints, h.anchor = testbed.WriteFile(h.t, dir, "hints", ". NS ns.\nns. A "+labRoot), testbed.WriteFile(h.t, dir, "anchor", rootDS)
}

// unbound validates from the same anchor, and returns its address. It cannot be
// told the port of glue, so stubs say where each zone is.
func (h *hierarchy) unbound(stubs map[string]string) string {
	config := fmt.Sprintf("  trust-anchor-file: %q\n  local-zone: \"test.\" nodefault\n  qname-minimisation: no\n", h.anchor)
	for origin, ip := range stubs {
		config += fmt.Sprintf("stub-zone:\n  name: %q\n  stub-addr: %s@%d\n", origin, ip, h.port)
	}
	addr := testbed.Addr(testbed.Port(h.t))
	testbed.StartUnbound(h.t, h.t.TempDir(), addr, config)
	return addr
}

// resolved is the JSON of zonecut resolve.
type resolved struct {
	Status, Security, Error string
	Answer                  []struct{ Name, Type, Data string }
	Trace                   []struct {
		Zone, Via, Security, For string
		Servers                  []struct{ Address, Source string }
		Problems                 []string
	}
}

// String is the outcome in a few words: "secure NOERROR 192.0.2.80".
func (r resolved) String() string {
	words := []string{r.Security, r.Status}
	for _, record := range r.Answer {
		words = append(words, record.Data)
	}
	return strings.Join(words, " ")
}

// run is zonecut resolve on this hierarchy and never beyond loopback.
func (h *hierarchy) run(args ...string) (stdout, stderr string, code int) {
	h.t.Helper()
	cmd := exec.CommandContext(h.t.Context(), testbed.Binaries(h.t).Zonecut, append([]string{
		"resolve", "--root-hints", h.hints, "--trust-anchor", h.anchor, "--nameserver-port", strconv.Itoa(h.port),
		"--reach", "127.0.0.0/8", "--reach", "::1/128",
	}, args...)...)
	var out, errs strings.Builder
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		h.t.Fatal(err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// resolve also checks that the exit code is 0 exactly if there is an answer.
func (h *hierarchy) resolve(args string) resolved {
	h.t.Helper()
	stdout, stderr, code := h.run(append(strings.Fields(args), "--json", "--trace")...)
	var got resolved
	if err := json.Unmarshal([]byte(stdout), &got); err != nil {
		h.t.Fatalf("%s: %v\n%s%s", args, err, stdout, stderr)
	}
	if failed := got.Status == "SERVFAIL"; failed != (code == 1) || failed != (got.Error != "") || !strings.Contains(stderr, got.Error) {
		h.t.Errorf("%s: exit code %d with\n%s%s", args, code, stdout, stderr)
	}
	return got
}

func (h *hierarchy) expect(args, outcome, cause string) resolved {
	h.t.Helper()
	got := h.resolve(args)
	if got.String() != outcome || !strings.Contains(got.Error, cause) {
		h.t.Errorf("%s\n got %s; %s\nwant %s; %s", args, got, got.Error, outcome, cause)
	}
	return got
}
