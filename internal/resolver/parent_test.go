package resolver

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/validate"
)

func TestParentAndPublished(t *testing.T) {
	for _, way := range []string{"referred", "co-hosted", "forwarded"} {
		inWorld(t, func(t *testing.T, w *world) {
			child := w.signed("child.far.test.", "@ NS elsewhere.")
			tld := w.signed("test.", byNS("test.", tldAddr)+byNS("child.far.test.", childAddr)+byDELEG("child.far.test.", otherAddr)+child.DSLine())
			root := w.tld(tld)
			switch way {
			case "co-hosted":
				w.serve(rootAddr, root, tld)
			case "forwarded":
				w.Serve(otherAddr, recursor(t, true, root, tld))
				w.config.Forwarders = []netip.AddrPort{netip.MustParseAddrPort(otherAddr + ":53")}
			}
			r := New(w.config)
			published := func(owner string) (Published, error) {
				parent, err := r.Parent(t.Context(), name(owner), Options{})
				if err != nil || parent.Zone != name("test.") || parent.State != validate.Secure || addrsOf(parent.ServerList) != tldAddr || len(parent.Problems) > 0 {
					t.Fatalf("%s: the parent of %s is %+v, %v", way, owner, parent, err)
				}
				return r.Published(t.Context(), parent, parent.Servers[0].Addr)
			}

			got, err := published("child.far.test.")
			if err != nil || fmt.Sprint(got.NS, got.Glue) != "[ns.child.far.test.] map[ns.child.far.test.:["+childAddr+"]]" || got.NSHidden ||
				!slices.Equal(got.DS, child.DS()) || len(got.DELEG) != 1 || min(got.DSState, got.DELEGState) != validate.Secure {
				t.Errorf("%s: %+v, %v", way, got, err)
			}
			if got, err := published("none.test."); err != nil || got.hasServers() || len(got.DS) > 0 || got.NSHidden {
				t.Errorf("%s, not delegated: %+v, %v", way, got, err)
			}
			w.serve(tldAddr, tld, child)
			if got, err := published("child.far.test."); err != nil || !got.NSHidden || len(got.NS) > 0 || len(got.DS) != 1 {
				t.Errorf("%s, with the child on the same server: %+v, %v", way, got, err)
			}
			w.Serve(tldAddr, memdns.Authority(tld).Edited(when("child.far.test. DS", drop(dns.TypeDS))))
			if got, err := published("child.far.test."); !errors.Is(err, validate.ErrBogus) {
				t.Errorf("%s, with the DS stripped: %+v, %v", way, got, err)
			}
		})
	}
}

func TestServersOfAProposedNSSet(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.tld(w.signed("test.", "host A 127.0.0.8\nhost AAAA ::1"))
		w.serve(childAddr, w.plain("child.test.", "ns A "+childAddr+"\nns A 127.0.0.9"))
		d := nsAt("child.test.", "ns.child.test.", childAddr)
		d.NS = append(d.NS, name("host.test."), name("gone.test."))
		r := New(w.config)
		for trustGlue, want := range map[bool]string{true: "127.0.0.3 127.0.0.8 ::1", false: "127.0.0.3 127.0.0.8 127.0.0.9 ::1"} {
			list, err := r.Servers(t.Context(), d, Options{TrustGlue: trustGlue})
			if err != nil || addrsOf(list) != want || len(list.Hosts) != 3 || len(list.Problems) != 1 || !errors.Is(list.Problems[0].Err, ErrNoAddress) {
				t.Errorf("got %+v, %v; want %s", list, err, want)
			}
		}
		// A caller that must check every server has to learn that some were left out.
		w.config.Limits.Hosts = 2
		if _, err := New(w.config).Servers(t.Context(), d, Options{}); !validate.IsLimit(err) {
			t.Errorf("three hosts under a limit of two: %v", err)
		}
		if addrs, state, err := r.Addresses(t.Context(), name("host.test."), Options{}); fmt.Sprint(addrs, state, err) != "[127.0.0.8 ::1] secure <nil>" {
			t.Errorf("got %v, %v, %v", addrs, state, err)
		}
		if _, _, err := r.Addresses(t.Context(), name("gone.test."), Options{}); !errors.Is(err, ErrNoAddress) {
			t.Errorf("got %v", err)
		}
	})
}
