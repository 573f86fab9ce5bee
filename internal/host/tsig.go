package host

import (
	"fmt"
	"slices"

	"github.com/coredns/coredns/core/dnsserver"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/xfr"
)

// TSIGOption is an option that names a key in a file of BIND's key statements.
func (b *Block) TSIGOption(into **xfr.Key) Option {
	return Option{Usage: "FILE [NAME]", Parse: func(args []string) (err error) {
		*into, err = readKey(b.Path(args[0]), args[1:])
		return err
	}}
}

// readKey returns a file's only key, or the one that is named.
func readKey(path string, named []string) (*xfr.Key, error) {
	keys, err := xfr.ReadKeys(path)
	if err != nil {
		return nil, err
	}
	for _, text := range named {
		name, err := dnsname.Parse(text)
		if err != nil {
			return nil, err
		}
		keys = slices.DeleteFunc(keys, func(key *xfr.Key) bool { return key.Name() != name })
	}
	if len(keys) != 1 {
		return nil, fmt.Errorf("%s has %d keys that fit; give the name of one", path, len(keys))
	}
	return keys[0], nil
}

type tsigClashKey struct{}

// CheckTSIG refuses a block that has a TSIG key whose name stands for another
// secret elsewhere on one of its listeners. CoreDNS would verify with only one
// of them, for all blocks. It is for the Link stage.
func (b *Block) CheckTSIG() error {
	if len(b.Config.TsigSecret) == 0 {
		return nil
	}
	clashes := Once(b, tsigClashKey{}, func() map[string]string { return tsigClashes(b.Sites()) })
	for name := range b.Config.TsigSecret {
		if where, found := clashes[name]; found {
			return fmt.Errorf("the TSIG key %s has two secrets on %s, where CoreDNS keeps only one: give each a name of its own", name, where)
		}
	}
	return nil
}

func tsigClashes(sites []Site) map[string]string {
	type use struct{ server, name string }
	first, clashes := map[use]*dnsserver.Config{}, map[string]string{}
	for _, site := range sites {
		for server := range site.Servers {
			for name, secret := range site.TsigSecret {
				if other, known := first[use{server, name}]; !known {
					first[use{server, name}] = site.Config
				} else if other.TsigSecret[name] != secret {
					clashes[name] = server
				}
			}
		}
	}
	return clashes
}
