package zone

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

var testOrigin = dnsname.MustParse("example.")

type modelKey struct {
	name dnsname.Name
	kind Kind
}

type model map[modelKey]RRset

func modelOf(s *Snapshot) model {
	m := model{}
	for node := range s.Nodes() {
		for set := range node.Sets() {
			m[modelKey{node.Name(), set.Kind}] = set
		}
	}
	return m
}

// randomName has labels that tie in an item's lead, and octets that need escapes.
func randomName(r *rand.Rand) dnsname.Name {
	labels := []string{"a", "b", "*", `\000`, `\001`, `\255`, "abcde", "abcdef", "abcdefg"}
	text := "example."
	for range r.IntN(4) {
		text = labels[r.IntN(len(labels))] + "." + text
	}
	return dnsname.MustParse(text)
}

func randomSet(r *rand.Rand) RRset {
	kinds := []Kind{Of(dns.TypeTXT), Of(61440), SignaturesOf(dns.TypeTXT), Of(dns.TypeNSEC3), SignaturesOf(dns.TypeNSEC3)}
	kind := kinds[r.IntN(len(kinds))]
	var records []wire.Rdata
	for range r.IntN(3) {
		records = append(records, wire.Rdata([]byte{0, byte(kind.Covers), byte(r.IntN(4))}))
	}
	return NewRRset(kind, r.Uint32N(3), records...)
}

func TestVersionsFollowAModel(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	versions, models := []*Snapshot{Empty(testOrigin)}, []model{{}}
	for i := range 150 {
		base, want := versions[i], maps.Clone(models[i])
		txn := base.Edit()
		for range r.IntN(20) {
			name, set := randomName(r), randomSet(r)
			txn.Put(name, set)
			if want[modelKey{name, set.Kind}] = set; set.Empty() {
				delete(want, modelKey{name, set.Kind})
			}
		}
		next := txn.Snapshot()
		versions, models = append(versions, next), append(models, want)

		diff, _ := txn.Diff()
		decoded, err := DecodeDiff(string(diff.Append(nil)))
		replayed := base.Edit()
		if replayed.Apply(decoded); err != nil || !maps.Equal(modelOf(replayed.Snapshot()), want) {
			t.Fatalf("version %d: its diff does not lead to it (%v)", i, err)
		}
		for from, to := range Differences(base.Names(), next.Names()) {
			replayed.PutNode(from)
			if to != next.Node(from.Name()) {
				t.Fatalf("version %d: a false difference at %s", i, from.Name())
			}
		}
		if !slices.Equal(slices.Collect(replayed.Names().All()), slices.Collect(base.Names().All())) {
			t.Fatalf("version %d: a difference is missing", i)
		}
		name, exists := randomName(r), false
		for key := range want {
			exists = exists || !key.kind.hashed() && key.name.Within(name)
		}
		if _, found := next.Find(name); found != exists {
			t.Fatalf("version %d: Find(%s) = %v", i, name, found)
		}
		txn.Put(name, randomSet(r)) // must not show in next
	}
	for i, version := range versions {
		var names []dnsname.Name
		for node := range version.Names().All() {
			names = append(names, node.Name())
			if again, rest, err := CutNode(string(AppendNode(nil, node))); again != node || rest != "" || err != nil {
				t.Fatalf("%s does not survive its encoding: %v", node.Name(), err)
			}
		}
		builder := NewBuilder(testOrigin)
		builder.ShareWith(versions[i/2])
		for key, set := range models[i] {
			for rdata := range set.All() {
				if _, err := builder.Add(key.name, set.Type, set.TTL, rdata); err != nil {
					t.Fatal(err)
				}
			}
		}
		if !slices.IsSorted(names) || !maps.Equal(modelOf(version), models[i]) || !maps.Equal(modelOf(builder.Snapshot()), models[i]) {
			t.Fatalf("version %d, or its rebuilt copy, is not its model", i)
		}
	}
}

func FuzzDecoders(f *testing.F) {
	set := NewRRset(SignaturesOf(dns.TypeA), 60, "ab", "c")
	for _, whole := range [][]byte{AppendNode(nil, NewNode(testOrigin, set)), Diff{{Name: testOrigin, New: set}}.Append(nil)} {
		for end := range len(whole) + 1 {
			f.Add(string(whole[:end]))
		}
	}
	f.Fuzz(func(t *testing.T, data string) {
		if node, rest, err := CutNode(data); err == nil {
			for set := range node.Sets() {
				set.Len()
			}
			if string(AppendNode(nil, node))+rest != data {
				t.Error("the node encodes differently")
			}
		}
		if diff, err := DecodeDiff(data); err == nil && string(diff.Append(nil)) != data {
			t.Error("the diff encodes differently")
		}
	})
}
