package host

import (
	"fmt"

	"github.com/coredns/coredns/core/dnsserver"
)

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
		for server := range site.servers {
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
