package childkey

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
)

// Info is a key as the operator sees it. All its text is printable.
type Info struct {
	// Child is the key's name, which for a registrar's key is no child's.
	Child       dnsname.Name `json:"child"`
	Tag         uint16       `json:"tag"`
	Algorithm   string       `json:"algorithm"`
	Fingerprint string       `json:"fingerprint"`
	State       State        `json:"state"`
	Method      Method       `json:"method,omitempty"`
	Since       time.Time    `json:"since,omitzero"`
	Reason      string       `json:"reason,omitempty"`
	// Rdata is the KEY record's, in presentation form.
	Rdata string `json:"rdata"`
}

// ErrRequest is behind every error that is the fault of what the operator asked for.
var ErrRequest = errors.New("bad request")

type requestError string

func (e requestError) Error() string      { return string(e) }
func (requestError) Is(target error) bool { return target == ErrRequest }

func badRequest(format string, args ...any) error { return requestError(fmt.Sprintf(format, args...)) }

// Describe tells of a key on the ring.
func (r *Ring) Describe(child dnsname.Name, k Key) Info {
	info := Info{
		Child: child, Tag: k.Public.Tag(), Algorithm: k.Public.Algorithm.String(), Fingerprint: Fingerprint(k.Public),
		State: r.stateOf(k), Method: k.Method, Since: k.Since, Reason: k.Reason, Rdata: k.Public.String(),
	}
	switch info.State {
	case Known, Failed:
		info.Method, info.Since, info.Reason = "", k.Offer.At, "offered from "+k.Offer.From+": "+k.Offer.Reason
	case Suspended:
		info.Reason = "the delegation has since been removed, or moved by someone other than the child"
	case Withdrawn:
		info.Reason = "its file is no longer in the keys folder"
	default:
	}
	return info
}

// List returns the keys of a name, or with dnsname.Root those of all, in canonical order.
func (g *Registry) List(ctx context.Context, child dnsname.Name) ([]Info, error) {
	names := []dnsname.Name{child}
	if child == dnsname.Root {
		var err error
		if names, err = g.names(); err != nil {
			return nil, err
		}
	}
	infos := []Info{}
	for _, name := range names {
		ring, err := g.anyRing(ctx, name)
		if err != nil {
			return nil, err
		}
		infos = append(infos, g.describe(name, ring)...)
	}
	return infos, nil
}

func (g *Registry) names() ([]dnsname.Name, error) {
	names := slices.DeleteFunc(g.Folder.Owners(), func(name dnsname.Name) bool { return !name.Below(g.Origin) })
	for _, registrar := range g.Registrars {
		if name, _, ok := registrar.Key(); ok {
			names = append(names, name)
		}
	}
	err := g.Store.View(func(r store.Reader) error {
		return r.Scan(ringTable, g.prefix(), "", func(key, _ string) bool {
			names = append(names, dnsname.Name(key[len(g.prefix()):len(key)-1]))
			return true
		})
	})
	slices.Sort(names)
	return slices.Compact(names), err
}

// anyRing is Ring for a name that may be a registrar's, outside the zone.
func (g *Registry) anyRing(ctx context.Context, name dnsname.Name) (*Ring, error) {
	if name.Below(g.Origin) {
		return g.Ring(ctx, name)
	}
	return g.RingIn(name, 0)
}

func (g *Registry) describe(name dnsname.Name, ring *Ring) []Info {
	var infos []Info
	for _, k := range ring.Keys {
		if ring.stateOf(k) != Unknown {
			infos = append(infos, ring.Describe(name, k))
		}
	}
	for _, key := range g.RegistrarKeys(name) {
		if ring.State(key) != Revoked {
			k := Key{Public: key, Standing: Trusted, Tenure: ring.Tenure, Method: ByRegistrar, Reason: "a registrar's key, from the Corefile"}
			infos = append(infos, ring.Describe(name, k))
		}
	}
	return infos
}

// Add trusts a key that the operator got by other means. The others stay,
// unless the child has offered this very key to replace them.
func (g *Registry) Add(ctx context.Context, child dnsname.Name, key dnskey.Public, who string) (Info, error) {
	if !child.Below(g.Origin) || child.IsWildcard() {
		return Info{}, badRequest("%s cannot be a child of %s", child, g.Origin)
	}
	if err := Usable(key); err != nil {
		return Info{}, badRequest("%v", err)
	}
	infos, err := g.operate(ctx, child, who, func(ring *Ring) ([]dnskey.Public, error) {
		ring.Trust(key, who)
		return []dnskey.Public{key}, nil
	})
	if err != nil {
		return Info{}, err
	}
	return infos[0], nil
}

// Trust trusts a key that is on record, in whatever state. The id is its
// fingerprint, or its tag if the key has been trusted before.
func (g *Registry) Trust(ctx context.Context, child dnsname.Name, id, who string) (Info, error) {
	infos, err := g.operate(ctx, child, who, func(ring *Ring) ([]dnskey.Public, error) {
		key, err := g.pick(child, ring, id)
		switch k := ring.Find(key); {
		case err != nil:
			return nil, err
		case slices.Contains(g.RegistrarKeys(child), key):
			// It is lifted from the ring, or it would become the key of a child of that name.
			ring.Keys = slices.DeleteFunc(ring.Keys, func(k Key) bool { return k.Public == key && k.Standing == Revoked })
		case k.Method == "" && !strings.EqualFold(id, Fingerprint(key)):
			return nil, badRequest("anyone can offer a key with the tag %s; have the child's operator confirm the fingerprint %s, and name the key by that",
				id, Fingerprint(key))
		default:
			ring.Trust(key, who)
		}
		return []dnskey.Public{key}, nil
	})
	if err != nil {
		return Info{}, err
	}
	return infos[0], nil
}

// All is the id that has Revoke take every key of a name.
const All = "all"

// Revoke bars a key, be it from the keys folder or a registrar's, until the
// operator trusts it again. The id is its tag, its fingerprint, or All.
func (g *Registry) Revoke(ctx context.Context, child dnsname.Name, id, who string) ([]Info, error) {
	return g.operate(ctx, child, who, func(ring *Ring) ([]dnskey.Public, error) {
		keys := g.choices(child, ring)
		if id != All || len(keys) == 0 {
			key, err := g.pick(child, ring, id)
			if keys = []dnskey.Public{key}; err != nil {
				return nil, err
			}
		}
		for _, key := range keys {
			ring.Revoke(key, who)
		}
		return keys, nil
	})
}

// operate runs an operator's step, and describes the keys that it returns.
func (g *Registry) operate(ctx context.Context, name dnsname.Name, who string, step func(*Ring) ([]dnskey.Public, error)) ([]Info, error) {
	ring, err := g.anyRing(ctx, name)
	if err != nil {
		return nil, err
	}
	var keys []dnskey.Public
	actor := audit.Actor{Channel: audit.ByKeysCommand, Who: who, Proof: "the admin API"}
	if ring, err = g.Change(name, ring.Tenure, actor, func(ring *Ring, _ store.Tx) (err error) {
		keys, err = step(ring)
		return err
	}); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(g.describe(name, ring), func(info Info) bool {
		return !slices.ContainsFunc(keys, func(key dnskey.Public) bool { return Fingerprint(key) == info.Fingerprint })
	}), nil
}

func (g *Registry) choices(name dnsname.Name, ring *Ring) []dnskey.Public {
	keys := ring.In(Known, Trusted, Failed, Suspended, Superseded, Revoked, Withdrawn)
	for _, key := range g.RegistrarKeys(name) {
		if !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (g *Registry) pick(name dnsname.Name, ring *Ring, id string) (dnskey.Public, error) {
	tag, err := strconv.ParseUint(id, 10, 16)
	keys := slices.DeleteFunc(g.choices(name, ring), func(key dnskey.Public) bool {
		return !strings.EqualFold(id, Fingerprint(key)) && (err != nil || len(id) > 5 || uint64(key.Tag()) != tag)
	})
	switch len(keys) {
	case 0:
		return dnskey.Public{}, badRequest("%s has no key with the tag or fingerprint %q", name, id)
	case 1:
		return keys[0], nil
	}
	return dnskey.Public{}, badRequest("%d keys of %s have the tag %s; name one by its fingerprint", len(keys), name, id)
}
