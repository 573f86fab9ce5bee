package zone

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

func text(content string) RRset { return NewRRset(Of(dns.TypeTXT), 60, wire.Rdata(content)) }

// sameTrees compares all that can be asked of two trees about a name.
func sameTrees(t *testing.T, got, want Tree, name dnsname.Name) {
	t.Helper()
	for what, walk := range map[string]func(Tree, dnsname.Name) iter.Seq[Node]{"From": Tree.From, "Back": Tree.Back, "Subtree": Tree.Subtree} {
		all := slices.Collect(walk(want, name))
		if !slices.Equal(slices.Collect(walk(got, name)), all) {
			t.Fatalf("%s(%s) differs", what, name)
		}
		for first := range walk(got, name) { // panics if the walk goes on
			if first != all[0] {
				t.Fatalf("%s(%s) begins at %s", what, name, first.Name())
			}
			break
		}
	}
	gotLast, _ := got.Last()
	wantLast, _ := want.Last()
	if got.Node(name) != want.Node(name) || got.Len() != want.Len() || gotLast != wantLast {
		t.Fatalf("the node at %s, the length or the last node differs", name)
	}
}

func TestAPackedTreeChangesAsALooseOneDoes(t *testing.T) {
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 3))
		loose, nodes := newTree(testOrigin), newPack()
		for i := range 1 + r.IntN(100) {
			node := NewNode(randomName(r), text(fmt.Sprint(i)))
			loose.put(node)
			nodes.add(node)
		}
		packed := treeOn(testOrigin, nodes)
		firstLoose, firstPacked := loose.copy(), packed.copy()
		for i := range 150 {
			node := NewNode(randomName(r))
			if r.IntN(2) == 0 {
				node = node.With(text(fmt.Sprint(i)))
			}
			if got, want := packed.put(node), loose.put(node); got != want {
				t.Fatalf("seed %d: replaced %v, want %v", seed, got, want)
			}
			sameTrees(t, packed, loose, randomName(r))
		}
		sameTrees(t, firstPacked, firstLoose, testOrigin)
	}
}

func TestAPackGoesOnceItIsOutdated(t *testing.T) {
	nodes := newPack()
	names := make([]dnsname.Name, 10)
	for i := range names {
		names[i] = dnsname.MustParse(fmt.Sprintf("n%d.example.", i))
		nodes.add(NewNode(names[i], text("old")))
	}
	replaced := treeOn(testOrigin, nodes)
	signed := replaced.copy()
	for i, name := range names {
		if replaced.put(NewNode(name)); (replaced.packed == nil) != (i > len(names)/2) {
			t.Fatalf("after %d removals the pack is %v", i+1, replaced.packed)
		}
	}
	signed.put(NewNode(testOrigin, NewRRset(SignaturesOf(dns.TypeSOA), 60, "\x00\x06")))
	if signed.packed != nil || signed.Len() != len(names)+1 || signed.Node(names[3]) != NewNode(names[3], text("old")) {
		t.Errorf("a signed tree has %d nodes, and the pack %v", signed.Len(), signed.packed)
	}
}

func TestAPackGoesBeforeQueriesStepOverManyRemovedNames(t *testing.T) {
	nodes := newPack()
	name := func(i int) dnsname.Name { return dnsname.MustParse(fmt.Sprintf("n%04d.example.", i)) }
	for i := range 8 * maxGap {
		nodes.add(NewNode(name(i), text("old")))
	}
	tree := treeOn(testOrigin, nodes)
	for i := range 2 * maxGap {
		if i != maxGap {
			tree.put(NewNode(name(i)))
		}
	}
	if tree.packed == nil {
		t.Fatal("two gaps within the limit took the pack")
	}
	if tree.put(NewNode(name(maxGap))); tree.packed != nil || tree.Len() != 6*maxGap {
		t.Errorf("once the gaps are one, %d nodes are left, and packed is %t", tree.Len(), tree.packed != nil)
	}
}

func TestABuilderPacksWhatItWouldKeepLoose(t *testing.T) {
	const count = 2 * looseNodes
	for _, lastType := range []uint16{dns.TypeSPF, dns.TypeRRSIG} {
		build := func(builder *Builder) *Snapshot {
			add := func(i int, rrtype uint16, rdata string) {
				if _, err := builder.Add(dnsname.MustParse(fmt.Sprintf("name%d.example.", i)), rrtype, 60, wire.Rdata(rdata)); err != nil {
					t.Fatal(err)
				}
			}
			for i := range count {
				add(i, dns.TypeTXT, fmt.Sprint(i))
			}
			add(count-1, dns.TypeNULL, strings.Repeat("x", maxPackedNode))
			for i := count - 1; i >= 0; i -= 2 { // so that names come twice
				add(i, lastType, "\x00\x10")
			}
			return builder.Snapshot()
		}
		packing, restoring := NewBuilder(testOrigin), NewBuilder(testOrigin)
		packing.ExpectFewChanges()
		restoring.ExpectFewChanges()
		loose := build(NewBuilder(testOrigin))
		for node := range loose.Nodes() {
			if err := restoring.Restore(node); err != nil {
				t.Fatal(err)
			}
		}
		for _, other := range []Tree{build(packing).Names(), restoring.Snapshot().Names()} {
			sameTrees(t, other, loose.Names(), testOrigin)
			if want := map[uint16]int{dns.TypeSPF: 1, dns.TypeRRSIG: count}[lastType]; other.loose.Len() != want {
				t.Errorf("with %s, %d nodes are loose, want %d", dns.Type(lastType), other.loose.Len(), want)
			}
		}
	}
}
