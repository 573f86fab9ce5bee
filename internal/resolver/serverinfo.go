package resolver

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/rr"
)

// ServerInfo is what one DELEG or DELEGPARAM record contributes: one of the three.
type ServerInfo struct {
	Addrs           []netip.Addr
	Hosts, Includes []dnsname.Name
}

// ReadServerInfo applies steps 1 to 4 of draft-ietf-deleg-09 section 5.1.4 to a
// record that serves the delegation of zone. The error says why it is not used.
func ReadServerInfo(rdata wire.Rdata, zone dnsname.Name) (ServerInfo, error) {
	var infos rr.DelegInfos
	if _, err := infos.Unpack([]byte(rdata)); err != nil {
		return ServerInfo{}, err
	}
	if err := infos.Validate(); err != nil {
		return ServerInfo{}, err
	}
	for _, key := range infos.Mandatory() {
		if !key.Known() {
			return ServerInfo{}, fmt.Errorf("its mandatory key %s is not supported", key)
		}
	}
	if len(infos.Addresses())+len(infos.ServerNames())+len(infos.Includes()) == 0 {
		return ServerInfo{}, errors.New("it names no server")
	}
	if err := infos.CheckServerKeys(); err != nil {
		return ServerInfo{}, err
	}
	hosts, err := namesOutside(zone, infos.ServerNames())
	if err != nil {
		return ServerInfo{}, err
	}
	includes, err := namesOutside(zone, infos.Includes())
	if err != nil {
		return ServerInfo{}, err
	}
	return ServerInfo{infos.Addresses(), hosts, includes}, nil
}

func namesOutside(zone dnsname.Name, texts []string) ([]dnsname.Name, error) {
	var names []dnsname.Name
	for _, text := range texts {
		name, err := dnsname.Parse(text)
		if err != nil {
			return nil, err
		}
		if name.Within(zone) {
			return nil, fmt.Errorf("%s lies inside the delegated domain", name)
		}
		names = append(names, name)
	}
	return names, nil
}
