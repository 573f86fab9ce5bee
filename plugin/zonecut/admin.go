package zonecut

import (
	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/textfile"
)

func adminOptions(block *host.Block) host.Options {
	settings := &block.Settings.Admin
	return host.Options{
		"no_admin_socket": host.Flag(&settings.NoSocket),
		"admin": {Usage: "ADDRESS:PORT TOKEN_FILE", Parse: func(args []string) (err error) {
			if settings.Listen, err = host.ParseListen(args[0]); err == nil {
				settings.Access.Token, err = admin.ReadToken(block.Path(args[1]))
			}
			return err
		}},
		"admin_tls": {Usage: "CERT_FILE KEY_FILE", Parse: func(args []string) error {
			certificate, err := textfile.ReadKeyPair(block.Path(args[0]), block.Path(args[1]))
			settings.Access.Certificate = &certificate
			return err
		}},
	}
}
