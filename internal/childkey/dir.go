package childkey

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/watch"
)

// Dir is a folder of K*.key files that the operator trusts. The zero value is
// one without keys.
type Dir struct {
	Path string

	keys    atomic.Pointer[map[dnsname.Name][]dnskey.Public]
	loaded  watch.Stamp
	settler watch.Settler
}

// Keys returns the keys of a name.
func (d *Dir) Keys(owner dnsname.Name) []dnskey.Public {
	if keys := d.keys.Load(); keys != nil {
		return (*keys)[owner]
	}
	return nil
}

// Owners lists the names that have keys, in canonical order.
func (d *Dir) Owners() []dnsname.Name {
	if keys := d.keys.Load(); keys != nil {
		return slices.Sorted(maps.Keys(*keys))
	}
	return nil
}

// Len counts the keys.
func (d *Dir) Len() int {
	count := 0
	if keys := d.keys.Load(); keys != nil {
		for _, own := range *keys {
			count += len(own)
		}
	}
	return count
}

func (d *Dir) list() ([]string, error) {
	entries, err := os.ReadDir(d.Path)
	var paths []string
	for _, entry := range entries {
		if name := entry.Name(); strings.HasSuffix(name, ".key") && !strings.HasPrefix(name, ".") {
			paths = append(paths, filepath.Join(d.Path, name))
		}
	}
	return paths, err
}

// Load reads the folder. The keys that can be read take effect even when it
// returns an error, so that one bad file keeps no withdrawn key alive.
func (d *Dir) Load() error {
	paths, err := d.list()
	d.loaded = watch.Take(paths...)
	keys := map[dnsname.Name][]dnskey.Public{}
	for _, path := range paths {
		owner, key, fault := ReadKEY(path)
		if err = errors.Join(err, fault); fault == nil && !slices.Contains(keys[owner], key) {
			keys[owner] = append(keys[owner], key)
		}
	}
	d.keys.Store(&keys)
	return err
}

// Poll loads the folder again if it has changed. One goroutine calls it, once an interval.
func (d *Dir) Poll() (changed bool, err error) {
	paths, _ := d.list() // Load reports it
	if !d.settler.Edited(d.loaded, watch.Take(paths...)) {
		return false, nil
	}
	return true, d.Load()
}

// ReadKEY reads the public file of a SIG(0) key.
func ReadKEY(path string) (dnsname.Name, dnskey.Public, error) {
	owner, rrtype, key, err := dnskey.ReadPublicFile(path)
	switch {
	case err != nil:
	case rrtype != dns.TypeKEY:
		err = fmt.Errorf("%s holds a DNSKEY, which signs zones; make a SIG(0) key with `zonecut keygen` or `dnssec-keygen -T KEY`", path)
	case key.Flags&noAuthentication != 0:
		err = fmt.Errorf("%s: the key's flags forbid its use for authentication", path)
	}
	return owner, key, err
}
