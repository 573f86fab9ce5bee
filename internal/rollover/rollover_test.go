package rollover

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// rig drives a key set under a fake clock. Every key set passes through JSON.
type rig struct {
	t *testing.T
	Outcome
	policy Policy
	facts  Facts
	gate   Gate
	now    time.Time
	rng    *rand.Rand
}

func newRig(t *testing.T, policy Policy) *rig {
	policy.Propagation, policy.ParentTTL = 5*time.Minute, 24*time.Hour
	return &rig{
		t: t, policy: policy, now: epoch, rng: rand.New(rand.NewPCG(1, 1)),
		facts: Facts{Origin: dnsname.MustParse("example."), Serving: epoch, KeyTTL: 3600, DataTTL: 7200, Resigned: true},
	}
}

func (r *rig) mint(algorithm dnskey.Algorithm, flags uint16, taken func(uint16) bool) (dnskey.Public, error) {
	for {
		key := dnskey.Public{Flags: flags, Algorithm: algorithm, Key: string(binary.BigEndian.AppendUint64(nil, r.rng.Uint64()))}
		if !taken(key.Tag()) {
			return key, nil
		}
	}
}

func (r *rig) key(algorithm dnskey.Algorithm, flags uint16) dnskey.Public {
	key, _ := r.mint(algorithm, flags, func(uint16) bool { return false })
	return key
}

func (r *rig) step() {
	r.t.Helper()
	outcome, err := r.Keys.Next(r.policy, r.facts, r.gate, r.now, r.mint)
	r.keep(outcome.Keys, err)
	r.Outcome = outcome
}

func (r *rig) keep(keys KeySet, err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
	if !reflect.DeepEqual(keys, r.Keys) {
		var back KeySet
		stored, _ := json.Marshal(keys)
		if err := json.Unmarshal(stored, &back); err != nil || fmt.Sprint(back) != fmt.Sprint(keys) {
			r.t.Fatalf("%v came back as %v: %v", keys, back, err)
		}
	}
	r.Keys = keys
}

func (r *rig) current(role Role) Key {
	key, _ := r.Keys.Current(role)
	return key
}

func (r *rig) roll(role Role) { r.keep(r.Keys.Roll(r.current(role).Tag())) }

// picture shows each key as its role and duties: Published, signs Keys, signs
// Data, in CDS; and + for the ADT flag.
func (r *rig) picture() string {
	var keys []string
	for _, key := range r.Keys.Keys {
		use, text := r.Keys.Use(key), string(key.Role)+":"
		for i, on := range []bool{use.Published, use.SignsKeys, use.SignsData, use.ForParent, key.hasADT()} {
			if on {
				text += "PKDC+"[i : i+1]
			}
		}
		keys = append(keys, text)
	}
	return strings.Join(keys, " ")
}

// expect follows Wake, and compares each new picture and when it came.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	var got []string
	for last, start := r.picture(), r.now; len(got) < 20; r.now = r.Wake {
		if r.step(); r.picture() != last {
			last = r.picture()
			got = append(got, fmt.Sprint(r.now.Sub(start), " ", last))
		}
		if len(r.Waits) > 0 && r.Waits[0].Hold == HoldSigning && r.facts.Resigned {
			r.Wake = r.now
		}
		if r.Wake.IsZero() || r.Wake.Sub(start) > 40*24*time.Hour {
			break
		}
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func (r *rig) held(want Hold) {
	r.t.Helper()
	r.now = r.now.Add(1000 * time.Hour)
	if r.expect(); len(r.Waits) == 0 || r.Waits[0].Hold != want {
		r.t.Fatalf("waits for %v, want %s", r.Waits, want)
	}
}

type parent struct {
	ds   []wire.Rdata
	seen Seen
}

func (p *parent) ParentDS() ([]wire.Rdata, Seen, bool) { return p.ds, p.seen, true }

func (r *rig) parentWith(ttl uint32, keys ...Key) *parent {
	p := &parent{seen: Seen{r.now, ttl}}
	for _, key := range keys {
		ds, _ := key.DNSKEY.DS(r.facts.Origin, dns.SHA256)
		p.ds = append(p.ds, ds)
	}
	return p
}

type signers struct {
	seen Seen
	all  bool
}

func (s signers) Publishing(Public) (Seen, bool) { return s.seen, s.all }

const split = "0s KSK:PKC ZSK:PD"

func TestFirstKeysOfAZoneThatWasUnsigned(t *testing.T) {
	r := newRig(t, Policy{})
	r.facts.ServedUnsigned = true
	r.expect("0s KSK:PK ZSK:PD", "2h5m0s KSK:PKC ZSK:PD")
}

func TestZSKOnSchedule(t *testing.T) {
	newRig(t, Policy{ZSKLifetime: 720 * time.Hour}).expect(split,
		"718h55m0s KSK:PKC ZSK:PD ZSK:P", "720h0m0s KSK:PKC ZSK:P ZSK:PD", "722h5m0s KSK:PKC ZSK:PD")
}

func TestOldZSKStaysUntilTheZoneIsResigned(t *testing.T) {
	r := newRig(t, Policy{})
	r.expect(split)
	r.roll(ZSK)
	r.facts.Resigned = false
	r.expect("0s KSK:PKC ZSK:PD ZSK:P", "1h5m0s KSK:PKC ZSK:P ZSK:PD")
	r.held(HoldSigning)
	r.facts.Resigned, r.facts.DataTTL = true, 60 // too late for what caches hold
	r.expect("2h5m0s KSK:PKC ZSK:PD")
}

func TestKSKHoldsForTheOperator(t *testing.T) {
	r := newRig(t, Policy{})
	r.expect(split)
	r.roll(KSK)
	r.expect("0s KSK:PKC ZSK:PD KSK:PK", "1h5m0s KSK:PK ZSK:PD KSK:PKC")
	r.held(HoldParent)
	r.roll(ZSK) // goes on meanwhile
	r.facts.Resigned = false
	r.expect("0s KSK:PK ZSK:PD KSK:PKC ZSK:P", "1h5m0s KSK:PK ZSK:P KSK:PKC ZSK:PD")
	r.facts.Resigned = true
	r.keep(r.Keys.ConfirmParent(r.current(KSK).Tag(), r.now))
	r.expect("2h5m0s KSK:PK KSK:PKC ZSK:PD", "24h0m0s KSK:PKC ZSK:PD")
}

func TestCSKBehindBothGates(t *testing.T) {
	r := newRig(t, Policy{Scheme: Combined})
	r.expect("0s CSK:PKDC")
	r.gate = Gate{Parent: r.parentWith(600, r.current(CSK)), Signers: signers{}}
	r.roll(CSK)
	r.expect("0s CSK:PKDC CSK:PK")
	r.held(HoldSigners)
	r.gate.Signers = signers{Seen{r.now, 1800}, true}
	r.expect("30m0s CSK:PKC CSK:PKD", "2h35m0s CSK:PK CSK:PKDC")
	r.keep(r.Keys.ConfirmParent(r.current(CSK).Tag(), r.now)) // but it is seen not to be so
	r.held(HoldParent)
	r.gate.Parent = r.parentWith(600, r.Keys.Keys...)
	r.expect("10m0s CSK:PKDC")
}

func TestForeignKeysHoldANewZSK(t *testing.T) {
	r := newRig(t, Policy{})
	r.facts.Foreign, r.facts.ForeignTTL = []dnskey.Public{r.key(dnskey.ECDSAP256, dnskey.FlagsZSK)}, 7200
	r.expect(split)
	r.roll(ZSK)
	r.expect("0s KSK:PKC ZSK:PD ZSK:P")
	r.held(HoldSigners)
	r.keep(r.Keys.ConfirmSigners(r.current(ZSK).Tag(), r.now))
	r.expect("2h5m0s KSK:PKC ZSK:P ZSK:PD", "4h10m0s KSK:PKC ZSK:PD")
}

func TestAlgorithm(t *testing.T) {
	r := newRig(t, Policy{})
	r.expect(split)
	old := r.current(KSK)
	r.policy.Algorithm, r.policy.AlgorithmFrom = dnskey.Ed25519, epoch.Add(10*time.Hour)
	r.expect("10h0m0s KSK:PKC ZSK:PD KSK: ZSK:D", "12h5m0s KSK:PKC ZSK:PD KSK:PK ZSK:PD", "13h10m0s KSK:PK ZSK:PD KSK:PKC ZSK:PD")
	r.gate.Parent = r.parentWith(600, old, r.current(KSK))
	r.held(HoldParent)
	r.gate.Parent = r.parentWith(600, r.current(KSK))
	r.expect("10m0s KSK: ZSK:D KSK:PKC ZSK:PD", "1h15m0s KSK: ZSK: KSK:PKC ZSK:PD", "1h20m0s KSK:PKC ZSK:PD")
	r.policy.Algorithm = 0
	r.expect()
}

func TestDowntimeIsNoPropagation(t *testing.T) {
	r := newRig(t, Policy{})
	r.expect(split)
	r.roll(ZSK)
	r.step()
	r.now = r.now.Add(100 * time.Hour)
	r.facts.Serving = r.now
	r.expect("1h5m0s KSK:PKC ZSK:P ZSK:PD", "3h10m0s KSK:PKC ZSK:PD")
}

func TestADT(t *testing.T) {
	r := newRig(t, Policy{})
	r.expect(split)
	r.facts.HoldsDELEG = true
	r.expect("0s KSK:PKC ZSK:PD ADT:P+")
	r.roll(ZSK)
	r.expect("0s KSK:PKC ZSK:PD ZSK:P+", "1h5m0s KSK:PKC ZSK:P ZSK:PD+", "3h10m0s KSK:PKC ZSK:PD+")
	r.facts.HoldsDELEG = false
	r.expect("0s KSK:PKC ZSK:PD+ ZSK:P", "1h5m0s KSK:PKC ZSK:P+ ZSK:PD", "3h10m0s KSK:PKC ZSK:PD")

	r = newRig(t, Policy{Scheme: Combined, ADT: true})
	r.expect("0s CSK:PKDC ADT:P+")
	r.policy.ADT = false
	r.expect("0s CSK:PKDC")
}

func TestImport(t *testing.T) {
	r := newRig(t, Policy{})
	ksk, zsk := r.key(dnskey.Ed25519, dnskey.FlagsKSK), r.key(dnskey.Ed25519, dnskey.FlagsZSK|rr.FlagADT)
	r.policy.Import = []dnskey.Public{zsk, ksk}
	r.expect("0s KSK:PKC ZSK:PD+")
	if r.current(KSK).DNSKEY.Public != ksk || r.current(ZSK).DNSKEY.Public != zsk {
		t.Fatalf("keys: %v", r.Keys)
	}
	r.roll(ZSK) // and the imported one does not come back
	r.expect("0s KSK:PKC ZSK:PD+ ZSK:P", "1h5m0s KSK:PKC ZSK:P+ ZSK:PD", "3h10m0s KSK:PKC ZSK:PD")
	r.policy.Import[0] = r.key(dnskey.Ed25519, dnskey.FlagsZSK)
	r.expect("0s KSK:PKC ZSK:PD ZSK:P", "1h5m0s KSK:PKC ZSK:P ZSK:PD", "3h10m0s KSK:PKC ZSK:PD")
	if r.current(ZSK).DNSKEY.Public != r.policy.Import[0] {
		t.Error("the zone did not roll to the imported key")
	}

	newRig(t, Policy{Import: []dnskey.Public{ksk}}).expect("0s CSK:PKDC")
	for _, bad := range [][]dnskey.Public{{ksk, ksk}, {ksk, r.key(dnskey.ECDSAP256, dnskey.FlagsZSK)}, {r.key(dnskey.Ed25519, dnskey.FlagsHost)}} {
		if (Policy{Import: bad}).Check() == nil {
			t.Errorf("imported %v", bad)
		}
	}
}
