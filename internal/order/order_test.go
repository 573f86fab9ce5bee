package order_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/coredns/coredns/core/dnsserver"

	"github.com/zonecut/zonecut/internal/order"
)

func TestPlaceAmongStockDirectives(t *testing.T) {
	placed := strings.Join(order.Place(dnsserver.Directives, order.Suite...), " ")
	for _, want := range []string{
		"root zonecut metadata", "acl hsync ddnsrecv childscan parentsync deleg cache", "transfer dsync dynupdate", "kubernetes livezone file",
	} {
		if !strings.Contains(placed, want) {
			t.Errorf("%q is not in %q", want, placed)
		}
	}
}

func TestCheckNamesTheFaultAndTheRightOrder(t *testing.T) {
	for _, c := range []struct{ given, fault, right string }{
		{"bind cache file deleg", "deleg must come before cache", "bind deleg cache file"},
		{"deleg acl file", "acl must come before deleg", "acl deleg file"},
		{"livezone tsig transfer file", "tsig must come before livezone", "tsig transfer livezone file"},
		{"ddnsrecv hsync", "hsync must come before ddnsrecv", "hsync ddnsrecv"},
		{"root ddnsrecv zonecut", "zonecut must come before ddnsrecv", "root zonecut ddnsrecv"},
		{"dsync dnssec file", "dnssec must come before dsync", "dnssec dsync file"},
		{"cache mine acl deleg file", "deleg must come before cache", "acl deleg mine cache file"},
	} {
		err := order.Check(strings.Fields(c.given))
		if err == nil || !strings.Contains(err.Error(), c.fault) || !strings.HasSuffix(err.Error(), "\n"+c.right) {
			t.Errorf("%s: got %v, want %q and %q", c.given, err, c.fault, c.right)
		}
	}
	if err := order.Check(strings.Fields("log tsig deleg ddnsrecv mine forward file")); err != nil {
		t.Errorf("an order that works is refused: %v", err)
	}
}

func TestAnySelectionHasARightOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	some := func(all []string) []string {
		return slices.DeleteFunc(slices.Clone(all), func(string) bool { return random.IntN(2) == 0 })
	}
	sorted := func(list []string) []string { return slices.Sorted(slices.Values(list)) }
	for range 200 {
		stock, own := some(dnsserver.Directives), some(order.Suite)
		placed := order.Place(stock, own...)
		if err := order.Check(placed); err != nil || !slices.Equal(sorted(placed), sorted(slices.Concat(stock, own))) {
			t.Fatalf("%v in %v gave %v: %v", own, stock, placed, err)
		}
		if again := order.Place(placed, own...); !slices.Equal(again, placed) {
			t.Fatalf("placing twice turns %v into %v", placed, again)
		}
		random.Shuffle(len(placed), func(i, j int) { placed[i], placed[j] = placed[j], placed[i] })
		if err := order.Check(placed); err != nil {
			_, advice, _ := strings.Cut(err.Error(), "\n")
			if right := strings.Fields(advice); order.Check(right) != nil || !slices.Equal(sorted(right), sorted(placed)) {
				t.Fatalf("the advice for %v is wrong: %v", placed, right)
			}
		}
	}
}
