package zonefile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
)

const (
	maxIncludeDepth = 16
	maxIncludes     = 1 << 16

	// fallbackTTL is what Knot DNS and NSD use when a file gives none.
	fallbackTTL = 3600
)

// scope is the state that an included file inherits and cannot change.
type scope struct {
	origin   []byte // wire form, in the case in which it was written
	owner    dnsname.Name
	hasOwner bool
}

// ttlSource says where the TTL of a record without one comes from.
type ttlSource int

const (
	ttlUnknown  ttlSource = iota
	ttlPrevious           // the last explicit TTL (RFC 1035)
	ttlDefault            // $TTL (RFC 2308), or the SOA's minimum
)

type parser struct {
	scope
	emit      func(Record) error
	ttl       uint32
	ttlSource ttlSource
	buf       []byte // scratch for wire forms

	sources   []Source
	seen      map[string]bool // paths in sources; nil forbids $INCLUDE
	open      []os.FileInfo   // the chain of files being read
	tap       io.Writer       // gets what is read from files
	includes  int
	generated uint64
}

func newParser(origin dnsname.Name, emit func(Record) error) *parser {
	return &parser{scope: scope{origin: origin.AppendWire(nil)}, emit: emit, ttl: fallbackTTL, buf: make([]byte, 0, 1024)}
}

func (p *parser) parse(r io.Reader, name string) error {
	l := newLexer(r, name)
	for {
		more, err := l.next()
		switch {
		case err != nil:
		case !more:
			return nil
		case l.tokens[0].is("$INCLUDE"):
			if err := p.include(l.tokens[1:], l.at); err != nil {
				return err
			}
		case !l.tokens[0].quoted && l.tokens[0].text[0] == '$':
			err = p.directive(l.tokens[0], l.tokens[1:], l.at)
		default:
			err = p.record(l.tokens, l.indented, l.at)
		}
		if err != nil {
			return &Error{l.at, err}
		}
	}
}

func (p *parser) directive(name token, args []token, at Position) (err error) {
	switch {
	case name.is("$GENERATE"):
		return p.generate(args, at)
	case !name.is("$ORIGIN") && !name.is("$TTL"):
		return fmt.Errorf("unknown directive %s: there are $ORIGIN, $TTL, $INCLUDE and $GENERATE", name)
	case len(args) != 1:
		return fmt.Errorf("%s takes one value, not %d", name.text, len(args))
	case name.is("$ORIGIN"):
		p.origin, err = appendName(nil, args[0], p.origin)
	default:
		p.ttl, err = parseTTL(args[0])
		p.ttlSource = ttlDefault
	}
	return err
}

func (p *parser) include(args []token, at Position) error {
	path, origin, err := p.includeArgs(args)
	if err != nil {
		return &Error{at, fmt.Errorf("$INCLUDE: %w", err)}
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(at.File), path)
	}
	outer := p.scope
	p.origin = origin
	p.includes++
	err = p.readFile(path, at)
	p.scope = outer
	return err
}

func (p *parser) includeArgs(args []token) (path string, origin []byte, err error) {
	switch {
	case p.seen == nil:
		return "", nil, errors.New("not allowed here")
	case len(args) != 1 && len(args) != 2:
		return "", nil, errors.New("takes a file and perhaps an origin; quote a path with spaces")
	case len(p.open) > maxIncludeDepth:
		return "", nil, fmt.Errorf("nested more than %d deep", maxIncludeDepth)
	case p.includes >= maxIncludes:
		return "", nil, fmt.Errorf("used more than %d times", maxIncludes)
	}
	file, err := appendUnescaped(nil, args[0])
	origin = p.origin
	if err == nil && bytes.ContainsFunc(file, func(r rune) bool { return r < ' ' }) {
		err = fmt.Errorf("path %s has a control character", args[0])
	}
	if err == nil && len(args) == 2 {
		origin, err = appendName(nil, args[1], p.origin)
	}
	return string(file), origin, err
}

func (p *parser) record(tokens []token, indented bool, at Position) error {
	owner := p.owner
	if !indented {
		name, err := appendName(p.buf[:0], tokens[0], p.origin)
		if err == nil {
			owner, _, err = dnsname.FromWire(name)
		}
		if err != nil {
			return fmt.Errorf("owner: %w", err)
		}
		tokens = tokens[1:]
	} else if !p.hasOwner {
		return errors.New("the line starts with a space, so it takes the owner of the record before it, and there is none")
	}

	head, tokens, err := parseHeader(tokens)
	switch {
	case err != nil && indented:
		return fmt.Errorf("%w (the line starts with a space, so it has no owner)", err)
	case err != nil:
		return err
	case head.rrtype == dns.TypeTSIG: // dig -y prints it among a transfer's records
		return nil
	}
	rdata, err := p.rdata(head.rrtype, tokens)
	if err != nil {
		return fmt.Errorf("%s: %w", dns.Type(head.rrtype), err)
	}

	switch {
	case head.hasTTL && p.ttlSource != ttlDefault:
		p.ttl, p.ttlSource = head.ttl, ttlPrevious
	case !head.hasTTL && p.ttlSource == ttlUnknown && head.rrtype == dns.TypeSOA:
		minimum := binary.BigEndian.Uint32([]byte(rdata[len(rdata)-4:]))
		p.ttl, p.ttlSource = min(minimum, maxTTL), ttlDefault
	}
	if !head.hasTTL {
		head.ttl = p.ttl
	}
	p.owner, p.hasOwner = owner, true
	return p.emit(Record{owner, head.rrtype, head.ttl, rdata, at})
}

// header is what stands between a record's owner and its RDATA.
type header struct {
	rrtype uint16
	ttl    uint32
	hasTTL bool
}

// parseHeader reads a TTL and a class, both optional and in any order, and the type.
func parseHeader(tokens []token) (head header, rdata []token, err error) {
	hasClass := false
	for i, t := range tokens {
		switch {
		case t.quoted:
			return head, nil, fmt.Errorf("the string %s stands where a record type should", t)
		case !head.hasTTL && (isDigit(t.text[0]) || t.text[0] == '-'):
			if head.ttl, err = parseTTL(t); err != nil {
				return head, nil, err
			}
			head.hasTTL = true
		case !hasClass && (t.is("IN") || t.is("CLASS1")):
			hasClass = true
		case t.is("ANY") && i+1 < len(tokens) && tokens[i+1].is("TSIG"):
			return header{rrtype: dns.TypeTSIG}, nil, nil
		case !hasClass && isOtherClass(t):
			return head, nil, fmt.Errorf("class %s is not supported, only IN", t)
		default:
			if head.rrtype, err = parseType(t); err == nil && isMeta(head.rrtype) {
				err = fmt.Errorf("type %s belongs in messages, not in a zone", t)
			}
			return head, tokens[i+1:], err
		}
	}
	return head, nil, errors.New("the record has no type")
}

func isOtherClass(t token) bool {
	const generic = "CLASS"
	return t.is("CH") || t.is("CHAOS") || t.is("HS") || t.is("CS") || t.is("NONE") || t.is("ANY") ||
		len(t.text) > len(generic) && token{text: t.text[:len(generic)]}.is(generic)
}

// isMeta reports whether rrtype is no data type (RFC 6895 section 3.1).
func isMeta(rrtype uint16) bool {
	return rrtype == dns.TypeNone || rrtype == dns.TypeOPT || 128 <= rrtype && rrtype <= 255
}
