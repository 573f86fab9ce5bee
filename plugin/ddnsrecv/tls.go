package ddnsrecv

import (
	"crypto/tls"
	"fmt"
	"net/netip"

	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/listener"
	"github.com/zonecut/zonecut/internal/textfile"
)

// secureListen is where a receiver takes DNS over TLS.
type secureListen struct {
	addrs             []netip.AddrPort
	certFile, keyFile string
}

func (l *secureListen) options(block *host.Block) host.Options {
	return host.Options{
		"tls_listen": host.ListenerOptions(&l.addrs, new(listener.Limits))["listen"],
		"tls": {Usage: "CERT KEY", Parse: func(args []string) error {
			l.certFile, l.keyFile = block.Path(args[0]), block.Path(args[1])
			return nil
		}},
	}
}

func (l *secureListen) listen(block *host.Block, s *service) error {
	if len(l.addrs) == 0 {
		return nil
	}
	certificate, err := textfile.ReadKeyPair(l.certFile, l.keyFile)
	if err != nil {
		return fmt.Errorf("tls: %w", err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12, NextProtos: []string{"dot"}}
	for _, addr := range l.addrs {
		if err := block.ListenTLS(addr, s.limits, config, s); err != nil {
			return err
		}
	}
	return nil
}
