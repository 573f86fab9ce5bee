package statuspage

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/scanner"
)

// number groups the digits of a count.
func number(n int) string {
	text := strconv.Itoa(n)
	for at := len(text) - 3; at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func list(tags []uint16) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(tags), "[]"), " ", ", ")
}

// span rounds down, so that no time left looks longer than it is.
func span(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d >= 2*day:
		return count(int(d/day), "day")
	case d >= 2*time.Hour:
		return count(int(d/time.Hour), "hour")
	case d >= 2*time.Minute:
		return count(int(d/time.Minute), "minute")
	}
	return count(int(d/time.Second), "second")
}

func relative(t, now time.Time) string {
	switch {
	case t.Sub(now).Abs() < time.Second:
		return "just now"
	case t.After(now):
		return "in " + span(t.Sub(now))
	}
	return span(now.Sub(t)) + " ago"
}

// nameWord writes a name so that no shell, and no parser of flags, reads anything into it.
func nameWord(name dnsname.Name) string {
	if name == dnsname.Root {
		return "."
	}
	var word []byte
	for ; name != dnsname.Root; name = name.Parent() {
		for _, c := range []byte(name.Label()) {
			if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '_' || c == '-' && len(word) > 0 {
				word = append(word, c)
			} else {
				word = fmt.Appendf(word, `\%03d`, c)
			}
		}
		word = append(word, '.')
	}
	return shellWord(string(word))
}

func shellWord(text string) string {
	if strings.Trim(strings.ToLower(text), "abcdefghijklmnopqrstuvwxyz0123456789_-./") == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// edit is a line of a difference.
type edit struct {
	Added bool
	Line  string
}

func difference(before, after []string) (edits []edit) {
	for _, line := range before {
		if !slices.Contains(after, line) {
			edits = append(edits, edit{false, line})
		}
	}
	for _, line := range after {
		if !slices.Contains(before, line) {
			edits = append(edits, edit{true, line})
		}
	}
	return edits
}

// tone returns the class for a verdict, a state or a phase. One that has none is grey.
func tone(word string) string {
	for l, words := range map[level][]string{
		good:     {string(audit.Applied), string(childkey.Trusted), string(childside.InSync), string(peering.Operational), string(multisigner.Idle)},
		busy:     {string(audit.Queued), string(parent.Waiting), string(parent.Taken), string(parent.Sent), string(childside.Told)},
		decision: {string(audit.Held), string(childkey.Known)},
		warning: {
			string(audit.Dropped), string(audit.Unconfirmed), string(childkey.Suspended), string(childside.Failing), string(childside.Unknown),
			string(scanner.Inconsistent), string(scanner.Unreachable), string(peering.Needed), string(peering.Known),
		},
		fault: {string(audit.Refused), string(scanner.Failed), string(childside.Blocked), string(childside.Moved), string(multisigner.Paused)},
	} {
		if slices.Contains(words, word) {
			return l.String()
		}
	}
	return ""
}
