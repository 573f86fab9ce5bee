// Package textfile reads the files that people write and save, whatever editor
// or shell made them. Its errors name the file, and never quote a secret.
package textfile

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxSmall is the most octets in a file that holds one key or secret, and in a line of a table.
	MaxSmall = 64 << 10
	// MaxLarge is the most in a file that holds many keys or certificates.
	MaxLarge = 16 << 20
)

// Read returns the text of a file, as Decode gives it, unless that has over limit octets.
func Read(path string, limit int) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(Decode(file), int64(limit)+1))
	if len(text) > limit {
		return "", fmt.Errorf("%s is over %d KiB, the limit for a file of its kind", path, limit>>10)
	}
	return string(text), err
}

// ReadSecret returns the one line of a file, less the white space around it.
func ReadSecret(path string) (string, error) {
	text, err := Read(path, MaxSmall)
	switch text = strings.TrimSpace(text); {
	case err != nil:
		return "", err
	case text == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.Contains(text, "\n"):
		return "", fmt.Errorf("%s has more than one line; it must hold the secret and nothing else", path)
	case strings.ContainsFunc(text, func(r rune) bool { return r == utf8.RuneError || !unicode.IsPrint(r) }):
		return "", fmt.Errorf("%s holds an invisible character, or is not text in UTF-8 or UTF-16", path)
	}
	return text, nil
}

// ReadRoots reads the certificates in a PEM file.
func ReadRoots(path string) (*x509.CertPool, error) {
	text, err := Read(path, MaxLarge)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM([]byte(text)) {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, err
}

// ReadKeyPair reads a certificate and its key from PEM files.
func ReadKeyPair(certPath, keyPath string) (tls.Certificate, error) {
	cert, certErr := Read(certPath, MaxLarge)
	key, keyErr := Read(keyPath, MaxLarge)
	if err := errors.Join(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		err = fmt.Errorf("%s and %s: %w", certPath, keyPath, err)
	}
	return pair, err
}

// ReadTable passes the Fields of each line that has any to row. It goes on after
// a bad line, and returns the first failure with its place.
func ReadTable(path string, row func(fields []string) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines, number := bufio.NewScanner(Decode(file)), 1
	lines.Buffer(nil, MaxSmall+len("\n"))
	var first error
	note := func(err error) {
		if first == nil && err != nil {
			first = fmt.Errorf("%s:%d: %w", path, number, err)
		}
	}
	for ; lines.Scan(); number++ {
		fields, err := Fields(strings.TrimPrefix(lines.Text(), BOM)) // as cat leaves it
		if len(fields) > 0 {
			err = row(fields)
		}
		note(err)
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		note(fmt.Errorf("the line is over the limit of %d KiB", MaxSmall>>10))
	}
	note(lines.Err())
	return first
}

// Fields splits a line of a table at white space. A word that starts with # or ;
// starts a comment.
func Fields(line string) ([]string, error) {
	var fields []string
	for field := range strings.FieldsSeq(line) {
		if field[0] == '#' || field[0] == ';' {
			break
		}
		// Legal in a name, but far more likely an export that went wrong.
		if strings.ContainsFunc(field, func(r rune) bool { return r < ' ' || r > '~' || strings.ContainsRune(`,;|#"'`, r) }) {
			return nil, fmt.Errorf("%+.80q: fields are plain ASCII, with spaces or tabs between them; write an IDN as its xn-- form", field)
		}
		fields = append(fields, field)
	}
	return fields, nil
}
