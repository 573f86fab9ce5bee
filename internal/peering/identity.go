package peering

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/store"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// Keys are the secrets by which a node proves its identity.
type Keys struct {
	SIG0 *dnskey.Private
	// TLS serves as client and as server. Its Leaf is set.
	TLS tls.Certificate
}

const keyTable store.Table = "peering-keys"

type storedKeys struct {
	SIG0        []byte `json:"sig0"`
	TLS         []byte `json:"tls"`
	Certificate []byte `json:"certificate"`
}

// OwnKeys returns the keys that the store has for an identity. It makes them the first time.
func OwnKeys(state store.Store, identity dnsname.Name) (keys Keys, err error) {
	var stored storedKeys
	err = store.UpdateUnfenced(state, func(tx store.Tx) (err error) {
		var found bool
		if stored, found, err = store.GetJSON[storedKeys](tx, keyTable, store.NameKey(identity)); found || err != nil {
			return err
		}
		if stored, err = generate(); err != nil {
			return err
		}
		return store.PutJSON(tx, keyTable, store.NameKey(identity), stored)
	})
	if err == nil {
		keys, err = stored.open()
	}
	if err != nil {
		return keys, fmt.Errorf("the keys of %s: %w", identity, err)
	}
	return keys, nil
}

func generate() (stored storedKeys, err error) {
	sig0, err := dnskey.Generate(dnskey.Ed25519, dnskey.FlagsHost)
	if err != nil {
		return stored, err
	}
	stored.SIG0 = sig0.Marshal()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return stored, err
	}
	// DANE-EE looks at neither names nor dates (RFC 7671 section 5.1).
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "multi-signer agent"},
		NotBefore: time.Now(), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	if stored.Certificate, err = x509.CreateCertificate(rand.Reader, template, template, key.Public(), key); err != nil {
		return stored, err
	}
	stored.TLS, err = x509.MarshalPKCS8PrivateKey(key)
	return stored, err
}

func (s storedKeys) open() (keys Keys, err error) {
	var errs [3]error
	keys.SIG0, errs[0] = dnskey.Unmarshal(s.SIG0)
	keys.TLS.PrivateKey, errs[1] = x509.ParsePKCS8PrivateKey(s.TLS)
	keys.TLS.Leaf, errs[2] = x509.ParseCertificate(s.Certificate)
	keys.TLS.Certificate = [][]byte{s.Certificate}
	return keys, errors.Join(errs[:]...)
}

// ownNames are the owners of a node's records.
type ownNames struct {
	dnsURI, dnsHost, apiURI, apiHost, tlsa dnsname.Name
}

func namesOf(config Config) (names ownNames, err error) {
	identity := config.Identity
	if identity == dnsname.Root || strings.Trim(identity.String(), "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		return names, fmt.Errorf("the identity %s cannot be the host of a URI: use letters, digits and hyphens", identity)
	}
	var errs [5]error
	names.dnsURI, errs[0] = serviceName("dns", identity)
	names.dnsHost, errs[1] = identity.Child("dns")
	names.apiURI, errs[2] = serviceName("https", identity)
	names.apiHost, errs[3] = identity.Child("api")
	names.tlsa, errs[4] = serviceName(strconv.Itoa(int(config.API.Port)), names.apiHost)
	if errors.Join(errs[:]...) != nil {
		return names, fmt.Errorf("the identity %s is too long for the names below it", identity)
	}
	return names, nil
}

// Records returns what peers find the node by (section 11.1), for the zone that
// holds its identity.
func (n *Node) Records(origin dnsname.Name) (*zone.Snapshot, error) {
	builder := zone.NewBuilder(origin)
	var errs []error
	add := func(name dnsname.Name, rrtype uint16, rdata wire.Rdata) {
		_, err := builder.Add(name, rrtype, n.config.TTL, rdata)
		errs = append(errs, err)
	}
	addPlace := func(name, host dnsname.Name, at Endpoint, scheme, path string) {
		const priorityAndWeight = "\x00\x0a\x00\x0a"
		target := fmt.Sprintf("%s://%s:%d%s", scheme, strings.TrimSuffix(host.String(), "."), at.Port, path)
		add(name, dns.TypeURI, wire.Rdata(priorityAndWeight+target))
		rdata, err := at.svcb()
		errs = append(errs, err)
		add(host, dns.TypeSVCB, rdata)
	}
	addPlace(n.names.dnsURI, n.names.dnsHost, n.config.DNS, "dns", "/")
	add(n.names.dnsHost, dns.TypeKEY, n.config.Keys.SIG0.Public().Rdata())
	if n.config.API.Port != 0 {
		addPlace(n.names.apiURI, n.names.apiHost, n.config.API, "https", apiBase)
		digest := sha256.Sum256(n.config.Keys.TLS.Leaf.RawSubjectPublicKeyInfo)
		add(n.names.tlsa, dns.TypeTLSA, wire.Rdata(append([]byte{usageDANEEE, 1, 1}, digest[:]...)))
	}
	return builder.Snapshot(), errors.Join(errs...)
}

func (e Endpoint) svcb() (wire.Rdata, error) {
	var v4 dns.SVCBIPv4Hint
	var v6 dns.SVCBIPv6Hint
	for _, addr := range e.Addrs {
		if addr = addr.Unmap(); addr.Is4() {
			v4.Hint = append(v4.Hint, addr.AsSlice())
		} else {
			v6.Hint = append(v6.Hint, addr.AsSlice())
		}
	}
	record := &dns.SVCB{Hdr: dns.RR_Header{Rrtype: dns.TypeSVCB, Class: dns.ClassINET}, Priority: 1, Target: "."}
	if len(v4.Hint) > 0 {
		record.Value = append(record.Value, &v4)
	}
	if len(v6.Hint) > 0 {
		record.Value = append(record.Value, &v6)
	}
	return wire.Pack(record)
}
