package dnskey

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/textfile"
	"github.com/zonecut/zonecut/internal/wire"
)

const (
	publicSuffix  = ".key"
	privateSuffix = ".private"
)

// ReadPublicFile reads a K*.key file: one KEY or DNSKEY record, whose key
// passes Check.
func ReadPublicFile(path string) (owner dnsname.Name, rrtype uint16, key Public, err error) {
	text, err := readFile(path)
	if err != nil {
		return dnsname.Root, 0, Public{}, err
	}
	if owner, rrtype, key, err = parsePublicFile(text); err != nil {
		return dnsname.Root, 0, Public{}, fmt.Errorf("%s: %w", path, err)
	}
	return owner, rrtype, key, nil
}

func parsePublicFile(text []byte) (owner dnsname.Name, rrtype uint16, key Public, err error) {
	record, err := onlyKeyRecord(text)
	if err != nil {
		return owner, 0, key, err
	}
	if owner, err = dnsname.Parse(record.Header().Name); err != nil {
		return owner, 0, key, err
	}
	rdata, err := wire.Pack(record)
	if err != nil {
		return owner, 0, key, err
	}
	if key, err = ParsePublic(rdata); err != nil {
		return owner, 0, key, err
	}
	return owner, record.Header().Rrtype, key, key.Check()
}

func onlyKeyRecord(text []byte) (dns.RR, error) {
	if parseFields(text).text("Private-key-format") != "" {
		return nil, errors.New("this is a private key; the public half is in the .key file")
	}
	parser := dns.NewZoneParser(bytes.NewReader(text), ".", "")
	parser.SetDefaultTTL(0)
	record, found := parser.Next()
	_, more := parser.Next()
	switch {
	case parser.Err() != nil:
		return nil, parser.Err()
	case !found || more:
		return nil, errors.New("a key file must hold exactly one KEY or DNSKEY record")
	}
	return record, checkKeyType(record.Header().Rrtype)
}

func checkKeyType(rrtype uint16) error {
	if rrtype != dns.TypeKEY && rrtype != dns.TypeDNSKEY {
		return fmt.Errorf("a key file holds a KEY or DNSKEY record, not %s", dns.Type(rrtype))
	}
	return nil
}

// ReadPair reads both files of a key, given either one or their common prefix,
// and checks that they belong together.
func ReadPair(path string) (owner dnsname.Name, rrtype uint16, key *Private, err error) {
	prefix := path
	if suffix := filepath.Ext(path); suffix == publicSuffix || suffix == privateSuffix || suffix == "." {
		prefix = strings.TrimSuffix(path, suffix)
	}
	owner, rrtype, public, err := ReadPublicFile(prefix + publicSuffix)
	if err != nil {
		return dnsname.Root, 0, nil, err
	}
	text, err := readFile(prefix + privateSuffix)
	if err != nil {
		return dnsname.Root, 0, nil, err
	}
	if key, err = loadPrivate(parseFields(text), public.Flags); err != nil {
		return dnsname.Root, 0, nil, fmt.Errorf("%s: %w", prefix+privateSuffix, err)
	}
	if key.public != public {
		return dnsname.Root, 0, nil, fmt.Errorf("%s is not the private half of %s", prefix+privateSuffix, prefix+publicSuffix)
	}
	return owner, rrtype, key, nil
}

func readFile(path string) ([]byte, error) {
	text, err := textfile.Read(path, textfile.MaxSmall)
	return []byte(text), err
}

// WritePair writes key into dir, which it makes if need be, as BIND's two files
// of type KEY or DNSKEY, and returns their common prefix. The private file has
// mode 0600. Both are on disk when it returns, and neither is ever seen half
// written. It replaces nothing: a file in the way is fs.ErrExist.
func WritePair(dir string, owner dnsname.Name, rrtype uint16, key *Private) (prefix string, err error) {
	if err := checkKeyType(rrtype); err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	prefix = filepath.Join(dir, key.public.BaseName(owner))
	// The public file goes last, because it is the one that others look for.
	if err := createFile(prefix+privateSuffix, key.privateFile(), 0o600); err != nil {
		return "", err
	}
	if err := createFile(prefix+publicSuffix, []byte(key.public.Record(owner, rrtype)+"\n"), 0o644); err != nil {
		return "", errors.Join(err, os.Remove(prefix+privateSuffix))
	}
	return prefix, syncDir(dir)
}

// BaseName returns the name that BIND gives a key's files, less their suffix.
func (p Public) BaseName(owner dnsname.Name) string {
	return fmt.Sprintf("%s%03d+%05d", BaseNamePrefix(owner), p.Algorithm, p.Tag())
}

// BaseNamePrefix returns how the names of all of owner's key files start.
func BaseNamePrefix(owner dnsname.Name) string { return "K" + fileName(owner) + "+" }

// Record returns p as a line of a zone file, without a TTL.
func (p Public) Record(owner dnsname.Name, rrtype uint16) string {
	name := owner.String()
	if name[0] == '$' { // would be read as a directive
		name = `\` + name
	}
	return fmt.Sprintf("%s IN %s %s", name, dns.Type(rrtype), p)
}

// fileName escapes owner as BIND does, so that no label can act as a path.
func fileName(owner dnsname.Name) string {
	if owner == dnsname.Root {
		return "."
	}
	var name []byte
	for ; owner != dnsname.Root; owner = owner.Parent() {
		for _, c := range []byte(owner.Label()) {
			if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' {
				name = append(name, c)
			} else {
				name = fmt.Appendf(name, "%%%02X", c)
			}
		}
		name = append(name, '.')
	}
	return string(name)
}

func createFile(path string, content []byte, mode fs.FileMode) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".new-key-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(content)
	if err := errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link fails if the name is taken.
	return os.Link(file.Name(), path)
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
