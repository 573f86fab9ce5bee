package zonefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/zonecut/zonecut/internal/textfile"
)

// maxEntry leaves room for the largest RDATA with every octet escaped.
const maxEntry = 1 << 20

var errTooLong = fmt.Errorf("a line or record is over %d bytes", maxEntry)

// token is a word, or a quoted string without its quotes. Escapes are kept.
type token struct {
	text   []byte
	quoted bool
	joined bool // no space parts it from the token before, as in key="value"
}

// String is for messages: short, and ASCII whatever the file holds.
func (t token) String() string {
	const most = 80
	if len(t.text) > most {
		return fmt.Sprintf("%+q...", t.text[:most])
	}
	return fmt.Sprintf("%+q", t.text)
}

func (t token) is(word string) bool {
	return !t.quoted && len(t.text) == len(word) && bytes.EqualFold(t.text, []byte(word))
}

// entry is a record or a directive: one line, or several in parentheses.
type entry struct {
	tokens   []token
	indented bool
	depth    int    // parentheses that are open
	text     []byte // backs the tokens
}

func (e *entry) reset() { *e = entry{tokens: e.tokens[:0], text: e.text[:0]} }

// endsWord marks the bytes that a word holds only when they are escaped.
var endsWord = func() (table [256]bool) {
	for c := range table {
		table[c] = c <= ' ' || bytes.IndexByte([]byte(`"();`), byte(c)) >= 0
	}
	return table
}()

// add appends the tokens of one line.
func (e *entry) add(line []byte) error {
	joined := false
	for len(line) > 0 {
		length, isToken := 1, false
		switch c := line[0]; c {
		case ';':
			return nil
		case ' ', '\t', '\f', '\x1a': // the last ends a file under DOS
		case '(':
			e.depth++
		case ')':
			if e.depth--; e.depth < 0 {
				return errors.New(") has no ( before it")
			}
		case '"':
			end := 1 + quotedLength(line[1:])
			if end >= len(line) {
				return errors.New("a quote is not closed on its line")
			}
			e.push(line[1:end], true, joined)
			length, isToken = end+1, true
		default:
			if length, isToken = wordLength(line), true; length == 0 {
				return fmt.Errorf("control character %+q: this is not text, or it mixes encodings", c)
			}
			if length > len(line) {
				return errors.New("a backslash ends the line: continue a record with parentheses")
			}
			e.push(line[:length], false, joined)
		}
		line, joined = line[length:], isToken
	}
	return nil
}

func wordLength(line []byte) (n int) {
	for ; n < len(line) && !endsWord[line[n]]; n++ {
		if line[n] == '\\' {
			n++
		}
	}
	return n
}

func quotedLength(line []byte) (n int) {
	for ; n < len(line) && line[n] != '"'; n++ {
		if line[n] == '\\' {
			n++
		}
	}
	return n
}

func (e *entry) push(text []byte, quoted, joined bool) {
	e.text = append(e.text, text...)
	e.tokens = append(e.tokens, token{e.text[len(e.text)-len(text):], quoted, joined})
}

// fields returns tokens as they were written, with key="value" as one field.
func fields(tokens []token) []string {
	var out [][]byte
	for _, t := range tokens {
		if !t.joined || len(out) == 0 {
			out = append(out, nil)
		}
		format := "%s"
		if t.quoted {
			format = `"%s"`
		}
		out[len(out)-1] = fmt.Appendf(out[len(out)-1], format, t.text)
	}
	texts := make([]string, len(out))
	for i, text := range out {
		texts[i] = string(text)
	}
	return texts
}

// lexer cuts a file into entries, each of which lives until the next is read.
type lexer struct {
	entry
	at    Position // of the entry, or of the error
	lines *bufio.Scanner
	line  int
}

func newLexer(r io.Reader, name string) *lexer {
	lines := bufio.NewScanner(textfile.Decode(r))
	lines.Buffer(make([]byte, 16<<10), maxEntry)
	return &lexer{lines: lines, at: Position{File: name}}
}

// next reads an entry, and returns false at the end of the file.
func (l *lexer) next() (bool, error) {
	l.reset()
	// After a failed read the scanner still hands out a line that may be cut short.
	for size := 0; l.lines.Scan() && l.lines.Err() == nil; {
		l.line++
		// Joining files with cat leaves their marks at the start of a line.
		line := bytes.TrimPrefix(l.lines.Bytes(), []byte(textfile.BOM))
		if l.depth == 0 {
			l.at.Line, size = l.line, 0
			l.indented = len(line) > 0 && (line[0] == ' ' || line[0] == '\t')
		}
		if size += len(line); size > maxEntry {
			return false, fmt.Errorf("( is not closed within %d bytes", maxEntry)
		}
		if err := l.add(line); err != nil {
			l.at.Line = l.line
			return false, err
		}
		if l.depth == 0 && len(l.tokens) > 0 {
			return true, nil
		}
	}
	if err := l.lines.Err(); err != nil {
		l.at.Line = l.line + 1
		if errors.Is(err, bufio.ErrTooLong) {
			err = errTooLong
		}
		return false, err
	}
	if l.depth > 0 {
		return false, errors.New("( is never closed")
	}
	return false, nil
}
