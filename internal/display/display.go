// Package display words values for logs, reasons and terminals. What it returns
// is printable ASCII on one line, whatever the network has sent.
package display

import (
	"fmt"
	"time"
)

// Text escapes, as \DDD, what could drive a terminal or forge a line of output.
func Text(text string) string {
	var out []byte
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' {
			out = fmt.Appendf(out, `\%03d`, c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

// Error is Text for an error, cut to at most limit characters.
func Error(err error, limit int) string {
	text := Text(fmt.Sprint(err))
	return text[:min(len(text), limit)]
}

// Time returns a time in UTC, as RFC 3339 has it.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }
