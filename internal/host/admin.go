package host

import (
	"fmt"
	"net/http"
	"net/netip"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// Admin is what the `zonecut` directive says about the admin API.
type Admin struct {
	// NoSocket leaves the Unix socket out of the state folder.
	NoSocket bool
	// Listen is a TCP port, unless it is zero.
	Listen netip.AddrPort
	Access admin.Access
}

type (
	adminSocketKey struct{ dir string }
	adminRoutesKey struct{ dir string }
	adminPortKey   struct{ addr netip.AddrPort }
	adminBlockKey  struct{ block *Block }
)

// Admin returns a zone's entry in the admin API of the block's state folder, for
// a plugin to put its part in. It is for the Open and Link stages, after Store.
func (b *Block) Admin(origin dnsname.Name) *admin.Zone { return b.AdminAPI().Zone(origin) }

// AdminAPI is Admin for a part that is not about one zone.
func (b *Block) AdminAPI() *admin.API {
	dir := realPath(b.Settings.State)
	api := Once(b, adminSocketKey{dir}, func() *admin.API { return new(admin.API) })
	Once(b, adminBlockKey{b}, func() bool {
		b.On(Load, "zonecut", func() error { return b.serveAdmin(api, dir) })
		return true
	})
	return api
}

func (b *Block) serveAdmin(api *admin.API, dir string) error {
	state, err := b.Store()
	if err != nil {
		return err
	}
	api.Store, api.StateDir, api.Replica = state, dir, b.Replica()
	handler := Once(b, adminRoutesKey{dir}, func() http.Handler {
		routes := api.Handler()
		return api.ByLeader(routes, Relay(b, "admin API", admin.ForReplicas(routes)))
	})
	settings := b.Settings.Admin
	serve := func(server *admin.Server, access admin.Access) {
		b.On(Activate, "zonecut", func() error { server.Serve(handler, access); return nil })
	}
	if !settings.NoSocket {
		socket, err := Share(b, adminSocketKey{dir}, func() (*admin.Server, error) { return admin.ListenUnix(dir) })
		if err != nil {
			return fmt.Errorf("cannot open the admin socket: %w; `zonecut { no_admin_socket }` does without it", err)
		}
		serve(socket, admin.Access{})
	}
	if !settings.Listen.IsValid() {
		return nil
	}
	type use struct{ dir, token string }
	own := use{dir, settings.Access.Token}
	if Once(b, adminPortKey{settings.Listen}, func() use { return own }) != own {
		return fmt.Errorf("the admin port %s is given twice, with another state folder or token", settings.Listen)
	}
	port, err := Share(b, adminPortKey{settings.Listen}, func() (*admin.Server, error) { return admin.ListenTCP(settings.Listen) })
	if err != nil {
		return fmt.Errorf("cannot open the admin port: %w", err)
	}
	if settings.Access.Certificate == nil && !settings.Listen.Addr().IsLoopback() {
		log.Warningf("The admin port %s has no admin_tls, so its token crosses the network in the clear", settings.Listen)
	}
	serve(port, settings.Access)
	return nil
}
