package live

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/rr"
)

// keysTable holds each zone's key set.
const keysTable store.Table = "zone-keys"

type storedKeys struct {
	Keys rollover.KeySet `json:"keys"`
	// Signed says that the stored zone is signed with them.
	Signed bool `json:"signed"`
	// Private has their private halves, unless those are kept in files alone.
	Private []string `json:"private,omitempty"`
}

func (s storedKeys) equal(other storedKeys) bool {
	a, errA := json.Marshal(s)
	b, errB := json.Marshal(other)
	return errA == nil && errB == nil && bytes.Equal(a, b)
}

func (d disk) putKeys(keys storedKeys) store.Write {
	return func(tx store.Tx) error { return store.PutJSON(tx, keysTable, d.prefix(), keys) }
}

// keyring holds a zone's private keys under one configuration.
type keyring struct {
	origin  dnsname.Name
	config  *Signing
	policy  rollover.Policy
	private map[dnskey.Public]*dnskey.Private
}

// openKeyring reads the keys to import and those of the stored set. It writes nothing.
func openKeyring(origin dnsname.Name, config *Signing, stored storedKeys) (*keyring, error) {
	set := stored.Keys
	k := &keyring{origin: origin, config: config, policy: config.Policy, private: map[dnskey.Public]*dnskey.Private{}}
	k.policy.Import = nil
	for _, text := range stored.Private {
		key, err := dnskey.Unmarshal([]byte(text))
		if err != nil {
			return nil, fmt.Errorf("the store is damaged: a private key: %w", err)
		}
		k.private[key.Public()] = key
	}
	for _, path := range config.KeyFiles {
		public, err := k.read(path)
		if err != nil {
			return nil, fmt.Errorf("importing a key: %w", err)
		}
		if !slices.Contains(k.policy.Import, public) {
			k.policy.Import = append(k.policy.Import, public)
		}
	}
	for _, key := range set.Keys {
		if k.private[key.DNSKEY.Public] != nil {
			continue
		}
		if config.KeyDir == "" {
			return nil, fmt.Errorf("it is signed with %s %d, which is kept in files: name their folder with `key_dir`, or the files with `key`", key.Role, key.Tag())
		}
		public, err := k.read(k.path(key.DNSKEY.Public))
		if err == nil && public != key.DNSKEY.Public {
			err = fmt.Errorf("%s is another key", k.path(key.DNSKEY.Public))
		}
		if err != nil {
			return nil, fmt.Errorf("it is signed with %s %d, whose files must be restored: %w", key.Role, key.Tag(), err)
		}
	}
	if len(set.Keys) == 0 && len(config.KeyFiles) == 0 && config.KeyDir != "" {
		if err := k.checkUnused(); err != nil {
			return nil, err
		}
	}
	return k, k.policy.Check()
}

func (k *keyring) path(key dnskey.Public) string {
	return filepath.Join(k.config.KeyDir, key.BaseName(k.origin))
}

func (k *keyring) read(path string) (dnskey.Public, error) {
	owner, rrtype, key, err := dnskey.ReadPair(path)
	if err != nil {
		return dnskey.Public{}, err
	}
	if owner != k.origin || rrtype != dns.TypeDNSKEY {
		return dnskey.Public{}, fmt.Errorf("%s is a %s for %s, not a DNSKEY for %s", path, dns.Type(rrtype), owner, k.origin)
	}
	k.private[key.Public()] = key
	return key.Public(), nil
}

// checkUnused keeps a lost store from costing the zone its chain of trust.
func (k *keyring) checkUnused() error {
	entries, err := os.ReadDir(k.config.KeyDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), dnskey.BaseNamePrefix(k.origin)) && strings.HasSuffix(entry.Name(), ".key") {
			path := filepath.Join(k.config.KeyDir, entry.Name())
			if _, rrtype, _, err := dnskey.ReadPublicFile(path); err == nil && rrtype == dns.TypeDNSKEY {
				return fmt.Errorf("the store knows no keys of it, but there is %s, and its parent may have a DS: "+
					"name the keys in use with `key FILE...`, or move them away to start with new ones", path)
			}
		}
	}
	return err
}

// session returns a copy that a draft may add to.
func (k *keyring) session() *keyring {
	next := *k
	next.private = maps.Clone(k.private)
	return &next
}

// own lists the keys that are or were the zone's, or are about to be.
func (k *keyring) own(set rollover.KeySet) []dnskey.Public {
	own := slices.Clone(k.policy.Import)
	for _, key := range set.Keys {
		own = append(own, key.DNSKEY.Public)
	}
	for _, key := range set.Imported {
		own = append(own, key.Public)
	}
	return own
}

// importsADT reports whether a key of the operator's, in use or to come, has that flag.
func (k *keyring) importsADT(set rollover.KeySet) bool {
	return slices.ContainsFunc(k.own(set), func(key dnskey.Public) bool {
		inUse := slices.ContainsFunc(set.Keys, func(held rollover.Key) bool { return held.DNSKEY.Public == key })
		return key.Flags&rr.FlagADT != 0 && inUse == slices.Contains(set.Imported, rollover.Public{Public: key})
	})
}

// named lists the tags that the configuration speaks of.
func (s *Signing) named() []uint16 { return slices.Concat(s.Roll, s.AtParent, s.AtSigners) }

// obey applies the configuration's orders. One for a key that is gone has been served.
func (k *keyring) obey(set rollover.KeySet, now time.Time) (_ rollover.KeySet, err error) {
	for _, key := range set.Keys {
		tag := key.Tag()
		if err == nil && slices.Contains(k.config.Roll, tag) {
			set, err = set.Roll(tag)
		}
		if err == nil && slices.Contains(k.config.AtParent, tag) {
			set, err = set.ConfirmParent(tag, now)
		}
		if err == nil && slices.Contains(k.config.AtSigners, tag) {
			set, err = set.ConfirmSigners(tag, now)
		}
	}
	return set, err
}

// mint implements rollover.Mint. The key is on disk only after save.
func (k *keyring) mint(algorithm dnskey.Algorithm, flags uint16, taken func(uint16) bool) (dnskey.Public, error) {
	for {
		key, err := dnskey.Generate(algorithm, flags)
		if err != nil {
			return dnskey.Public{}, err
		}
		// Some validators fail on tag 0, and an order left in the Corefile must not meet a new key.
		tag := key.Public().Tag()
		if _, err := os.Lstat(k.path(key.Public()) + ".private"); err != nil && tag != 0 && !taken(tag) && !slices.Contains(k.config.named(), tag) {
			k.private[key.Public()] = key
			return key.Public(), nil
		}
	}
}

// save writes the files that the set's keys lack. As part of the transaction
// that stores the set, it leaves none behind if a long signing run is cut off.
func (k *keyring) save(set rollover.KeySet) store.Write {
	return func(store.Tx) error {
		if k.config.KeyDir == "" {
			return nil
		}
		for _, key := range set.Keys {
			public := key.DNSKEY.Public
			if _, _, held, err := dnskey.ReadPublicFile(k.path(public) + ".key"); err == nil && held == public {
				continue
			}
			if _, err := dnskey.WritePair(k.config.KeyDir, k.origin, dns.TypeDNSKEY, k.private[public]); err != nil {
				return fmt.Errorf("saving %s %d: %w", key.Role, key.Tag(), err)
			}
		}
		return nil
	}
}

// stored returns what the store is to have for a set.
func (k *keyring) stored(set rollover.KeySet) storedKeys {
	stored := storedKeys{Keys: set, Signed: true}
	for _, key := range set.Keys {
		if !k.config.FilesOnly {
			stored.Private = append(stored.Private, string(k.private[key.DNSKEY.Public].Marshal()))
		}
	}
	return stored
}

// discard removes a key's files.
func (k *keyring) discard(key dnskey.Public) error {
	if _, err := os.Lstat(k.path(key) + ".key"); k.config.KeyDir == "" || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return errors.Join(os.Remove(k.path(key)+".key"), os.Remove(k.path(key)+".private"))
}

// signer returns the signer for a set, and forgets the keys that have left it.
func (k *keyring) signer(set rollover.KeySet) (*signer.Signer, error) {
	s := &signer.Signer{Settings: k.config.Settings}
	for _, key := range set.Keys {
		private := k.private[key.DNSKEY.Public]
		if private == nil {
			return nil, fmt.Errorf("the private half of %s %d is missing", key.Role, key.Tag())
		}
		s.Keys = append(s.Keys, signer.Key{Private: private, Use: set.Use(key)})
	}
	own := k.own(set)
	maps.DeleteFunc(k.private, func(key dnskey.Public, _ *dnskey.Private) bool { return !slices.Contains(own, key) })
	return s, nil
}
