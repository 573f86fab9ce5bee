package childkey

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/watch"
)

// Registrar is a key that may change the delegations of some children (section 7.1).
type Registrar struct {
	Origin  dnsname.Name
	KeyFile string
	// Its children are those in Inline, and those in ListFile if that is set.
	Inline   []dnsname.Name
	ListFile string

	grant   atomic.Pointer[grant]
	loaded  watch.Stamp
	settler watch.Settler
}

type grant struct {
	name     dnsname.Name
	key      dnskey.Public
	children map[dnsname.Name]bool
}

// Key returns the registrar's name and key, if its file could be read.
func (r *Registrar) Key() (name dnsname.Name, key dnskey.Public, ok bool) {
	if g := r.grant.Load(); g != nil {
		return g.name, g.key, true
	}
	return name, key, false
}

func (r *Registrar) stamp() watch.Stamp {
	if r.ListFile == "" {
		return watch.Take(r.KeyFile)
	}
	return watch.Take(r.KeyFile, r.ListFile)
}

// Load reads the files. Only what can be read is in effect afterwards, so that
// a bad line keeps no child with a registrar that has lost it.
func (r *Registrar) Load() error {
	r.loaded = r.stamp()
	name, key, err := ReadKEY(r.KeyFile)
	if err != nil {
		r.grant.Store(nil)
		return err
	}
	g := &grant{name: name, key: key, children: map[dnsname.Name]bool{}}
	for _, child := range r.Inline {
		g.children[child] = true
	}
	if r.ListFile != "" {
		err = r.readList(g.children)
	}
	r.grant.Store(g)
	return err
}

// readList takes one name a line, lest a heading or a second column grant a child.
func (r *Registrar) readList(into map[dnsname.Name]bool) error {
	return textfile.ReadTable(r.ListFile, func(fields []string) error {
		if len(fields) > 1 {
			return fmt.Errorf("%.80q: a line holds the name of one child, and # starts a comment", strings.Join(fields, " "))
		}
		child, err := ParseChild(fields[0], r.Origin)
		if err == nil {
			into[child] = true
		}
		return err
	})
}

// Poll loads the files again if they have changed. One goroutine calls it, once an interval.
func (r *Registrar) Poll() (changed bool, err error) {
	if !r.settler.Edited(r.loaded, r.stamp()) {
		return false, nil
	}
	return true, r.Load()
}

// ParseChild reads a child's name. One that ends in neither a dot nor the
// parent's name is relative to the parent.
func ParseChild(text string, origin dnsname.Name) (dnsname.Name, error) {
	if _, err := textfile.Fields(text); err != nil {
		return dnsname.Root, err
	}
	child, err := dnsname.Parse(text)
	if err == nil && !dns.IsFqdn(text) && !child.Below(origin) {
		child, err = child.Move(dnsname.Root, origin)
	}
	if err == nil && (!child.Below(origin) || child.IsWildcard()) {
		err = errors.New(child.String() + " cannot be a child of " + origin.String())
	}
	return child, err
}

// RegistrarKeys returns the keys of the registrars that have a name, revoked ones too.
func (g *Registry) RegistrarKeys(name dnsname.Name) []dnskey.Public {
	var keys []dnskey.Public
	for _, registrar := range g.Registrars {
		if own, key, ok := registrar.Key(); ok && own == name && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Sponsored returns the child at or above a name that a registrar's key is listed for.
func (g *Registry) Sponsored(registrar dnsname.Name, key dnskey.Public, name dnsname.Name) (dnsname.Name, bool) {
	for _, r := range g.Registrars {
		if own := r.grant.Load(); own != nil && own.name == registrar && own.key == key {
			if child, _, found := dnsname.Closest(own.children, name); found {
				return child, true
			}
		}
	}
	return dnsname.Root, false
}
