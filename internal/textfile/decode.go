package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// BOM is the byte-order mark in UTF-8.
const BOM = "\xef\xbb\xbf"

// Decode returns the text of a file that a person saved: without a byte-order
// mark, UTF-16 and UTF-32 turned into UTF-8, and CRLF and CR into LF. Other
// bytes pass as they are, so no code page is ever guessed.
func Decode(r io.Reader) io.Reader { return &decoder{raw: r} }

type decoder struct {
	raw     io.Reader
	text    io.Reader // raw as UTF-8; nil until the first Read
	afterCR bool
}

func (d *decoder) Read(buf []byte) (int, error) {
	if d.text == nil {
		text, err := toUTF8(d.raw)
		if err != nil {
			return 0, err
		}
		d.text = text
	}
	n, err := d.text.Read(buf)
	if !d.afterCR && bytes.IndexByte(buf[:n], '\r') < 0 {
		return n, err
	}
	out := buf[:0]
	for _, c := range buf[:n] {
		switch {
		case c == '\r':
			out = append(out, '\n')
		case c != '\n' || !d.afterCR:
			out = append(out, c)
		}
		d.afterCR = c == '\r'
	}
	return len(out), err
}

func toUTF8(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(4)
	if err != nil && err != io.EOF {
		return nil, err
	}
	if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(buffered), nil
	}
	if bytes.HasPrefix(head, []byte(BOM)) {
		if _, err := buffered.Discard(len(BOM)); err != nil {
			return nil, err
		}
	}
	return buffered, nil
}

// wideEncoding knows UTF-16 without a mark by the zero half of an ASCII character.
func wideEncoding(head []byte) encoding.Encoding {
	switch {
	case len(head) < 2:
		return nil
	case string(head) == "\xff\xfe\x00\x00", string(head) == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.BigEndian, utf32.ExpectBOM)
	case string(head[:2]) == "\xff\xfe", head[0] != 0 && head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && head[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}
