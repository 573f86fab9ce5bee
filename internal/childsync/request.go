package childsync

import (
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
)

// maxRecords bounds a CDS or CDNSKEY set, and maxKeys a DNSKEY set, since each
// record of the one is matched against each of the other.
const (
	maxRecords = 32
	maxKeys    = 64
)

// keyring is the keys that any of a child's servers publishes, by tag and algorithm.
type keyring struct {
	child dnsname.Name
	keys  map[keyName][]dnskey.Public
}

func newKeyring(child dnsname.Name, views []KeyView) keyring {
	ring := keyring{child, map[keyName][]dnskey.Public{}}
	for _, view := range views {
		for _, rdata := range slices.Concat(view.cdnskey.Rdata, view.dnskeys.Rdata) {
			if key, err := dnskey.ParsePublic(rdata); err == nil {
				if short := (keyName{tag: key.Tag(), algorithm: uint8(key.Algorithm)}); !slices.Contains(ring.keys[short], key) {
					ring.keys[short] = append(ring.keys[short], key)
				}
			}
		}
	}
	return ring
}

// named returns the keys that DS or CDS records point to. A digest of a type that
// cannot be computed here is taken at its tag, and is never published.
func (r keyring) named(records []wire.Rdata) map[keyName]bool {
	names := map[keyName]bool{}
	for _, ds := range records {
		name := nameOf(ds)
		for _, key := range r.keys[name] {
			if digest, err := key.DS(r.child, ds[3]); err != nil || digest == ds {
				name = nameOfKey(key)
			}
		}
		names[name] = true
	}
	return names
}

func publishable(ds wire.Rdata) bool {
	return len(ds) > dsFixed && (ds[3] == dns.SHA256 || ds[3] == dns.SHA384)
}

// wellFormed refuses a server's sets that mean nothing.
func wellFormed(view KeyView) *Verdict {
	if len(view.cds.Rdata) > maxRecords || len(view.cdnskey.Rdata) > maxRecords || len(view.dnskeys.Rdata) > maxKeys {
		return prohibit("%s has more than %d CDS or CDNSKEY records, or more than %d keys", view.Server, maxRecords, maxKeys)
	}
	for _, set := range []struct {
		answered
		signal      wire.Rdata
		algorithmAt int
	}{{view.cds, deleteCDS, 2}, {view.cdnskey, deleteCDNSKEY, 3}} {
		for _, rdata := range set.Rdata {
			switch {
			case rdata == set.signal && len(set.Rdata) > 1:
				return prohibit("%s has the delete signal beside other %s records; it must stand alone", view.Server, dns.Type(set.Type))
			case rdata == set.signal:
			case len(rdata) <= dsFixed || rdata[set.algorithmAt] == 0:
				return prohibit("%s has a malformed %s record; the delete signals are `CDS 0 0 0 00` and `CDNSKEY 0 3 0 AA==`",
					view.Server, dns.Type(set.Type))
			case set.Type == dns.TypeCDNSKEY:
				if key, err := dnskey.ParsePublic(rdata); err != nil || key.Flags&(dns.ZONE|dns.REVOKE) != dns.ZONE {
					return prohibit("%s has a CDNSKEY that is revoked or no zone key", view.Server)
				}
			}
		}
	}
	return nil
}

func (v KeyView) deletes() bool {
	return slices.Contains(v.cds.Rdata, deleteCDS) || slices.Contains(v.cdnskey.Rdata, deleteCDNSKEY)
}

// keysOf returns the keys that one server names, which are none for a delete signal.
func (r keyring) keysOf(view KeyView) (map[keyName]bool, *Verdict) {
	byDigest, byKey := map[keyName]bool{}, map[keyName]bool{}
	if !slices.Contains(view.cds.Rdata, deleteCDS) {
		byDigest = r.named(view.cds.Rdata)
	}
	for _, rdata := range view.cdnskey.Rdata {
		if key, err := dnskey.ParsePublic(rdata); err == nil && rdata != deleteCDNSKEY {
			byKey[nameOfKey(key)] = true
		}
	}
	switch {
	case view.cds.Empty():
		return byKey, nil
	case !view.cdnskey.Empty() && !maps.Equal(byDigest, byKey):
		return nil, inconsistent("the CDS and the CDNSKEY records of %s do not name the same keys", view.Server)
	}
	return byDigest, nil
}

// request returns the DS set that all the views ask for. None of them is empty.
func request(present delegation.Delegation, views []KeyView, digestType uint8) ([]wire.Rdata, *Verdict) {
	ring, first := newKeyring(present.Child(), views), views[0]
	var keys map[keyName]bool
	for i, view := range views {
		named, fault := ring.keysOf(view)
		switch {
		case fault != nil:
			return nil, fault
		case i == 0:
			keys = named
		case !maps.Equal(keys, named) || slices.ContainsFunc(views[:i], func(other KeyView) bool { return digestsClash(view, other) }):
			return nil, inconsistent("%s and %s do not name the same keys", first.Server, view.Server)
		}
	}
	if first.deletes() {
		return nil, nil
	}
	// The child's own digests, as far as every server has them; else those that
	// are there already; else the parent's own.
	common := slices.DeleteFunc(slices.Clone(first.cds.Rdata), func(ds wire.Rdata) bool {
		return !publishable(ds) || slices.ContainsFunc(views, func(view KeyView) bool { return !slices.Contains(view.cds.Rdata, ds) })
	})
	if maps.Equal(ring.named(common), keys) {
		return common, nil
	}
	held := slices.Collect(present.DS().All())
	if !slices.ContainsFunc(held, func(ds wire.Rdata) bool { return !publishable(ds) }) && maps.Equal(ring.named(held), keys) &&
		!slices.ContainsFunc(slices.Collect(maps.Keys(keys)), func(name keyName) bool { return !name.published() }) {
		return held, nil
	}
	var computed []wire.Rdata
	for name := range keys {
		ds, err := name.key.DS(present.Child(), digestType)
		if err != nil || !name.published() {
			return nil, refuse(dns.ExtendedErrorCodeUnsupportedDSDigestType,
				"a CDS names a key that is not published, and the servers share no SHA-256 or SHA-384 digest of it")
		}
		computed = append(computed, ds)
	}
	return computed, nil
}

// digestsClash finds keys that differ behind one tag. If they are not published,
// only their digests can tell.
func digestsClash(a, b KeyView) bool {
	lacks := func(in, other []wire.Rdata) bool {
		return slices.ContainsFunc(in, func(ds wire.Rdata) bool {
			return !slices.Contains(other, ds) && slices.ContainsFunc(other, func(rival wire.Rdata) bool { return rival[:dsFixed] == ds[:dsFixed] })
		})
	}
	return lacks(a.cds.Rdata, b.cds.Rdata) || lacks(b.cds.Rdata, a.cds.Rdata)
}
