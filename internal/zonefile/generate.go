package zonefile

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	// maxGenerated bounds the records of all $GENERATE lines of a zone together.
	maxGenerated = 1 << 22
	maxTemplate  = 4096
	maxWidth     = 255
)

// generate expands BIND's $GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE RDATA.
func (p *parser) generate(args []token, at Position) error {
	if len(args) < 3 {
		return errors.New("$GENERATE takes a range, an owner, a type and RDATA")
	}
	start, stop, step, err := parseRange(args[0])
	if err != nil {
		return err
	}
	if p.generated += uint64((stop-start)/step + 1); p.generated > maxGenerated {
		return fmt.Errorf("$GENERATE makes more than %d records in this zone", maxGenerated)
	}
	words := fields(args[1:])
	// As in BIND, one pair of quotes only holds the fields of the RDATA together.
	if _, rdata, err := parseHeader(args[2:]); err == nil && len(rdata) == 1 && rdata[0].quoted {
		words[len(words)-1] = strings.ReplaceAll(string(rdata[0].text), `\"`, `"`)
	}
	template := strings.Join(words, " ")
	if len(template) > maxTemplate {
		return fmt.Errorf("$GENERATE is over %d bytes", maxTemplate)
	}

	outer := p.scope
	var e entry
	var line []byte
	for i := start; i <= stop; i += step {
		e.reset()
		if line, err = expand(line[:0], template, i); err == nil {
			err = e.add(line)
		}
		if err == nil && (e.depth > 0 || len(e.tokens) == 0) {
			err = errors.New("the record is incomplete")
		}
		if err == nil {
			err = p.record(e.tokens, false, at)
		}
		if err != nil {
			return fmt.Errorf("$GENERATE at %d: %w", i, err)
		}
	}
	p.scope = outer
	return nil
}

func parseRange(t token) (start, stop, step int64, err error) {
	span, stepText, hasStep := strings.Cut(string(t.text), "/")
	if !hasStep {
		stepText = "1"
	}
	startText, stopText, _ := strings.Cut(span, "-")
	start, startErr := strconv.ParseInt(startText, 10, 32)
	stop, stopErr := strconv.ParseInt(stopText, 10, 32)
	step, stepErr := strconv.ParseInt(stepText, 10, 32)
	if errors.Join(startErr, stopErr, stepErr) != nil || start > stop || step < 1 {
		return 0, 0, 0, fmt.Errorf("$GENERATE range %s is not START-STOP or START-STOP/STEP, counting up", t)
	}
	return start, stop, step, nil
}

// expand appends template with value in the place of each $ and ${...}.
func expand(out []byte, template string, value int64) ([]byte, error) {
	for rest := template; rest != ""; {
		switch {
		case rest[0] == '\\' && len(rest) > 1:
			out, rest = append(out, rest[:2]...), rest[2:]
		case rest[0] != '$':
			out, rest = append(out, rest[0]), rest[1:]
		case strings.HasPrefix(rest, "$$"):
			out, rest = append(out, '$'), rest[2:]
		case strings.HasPrefix(rest, "${"):
			modifier, after, closed := strings.Cut(rest[2:], "}")
			text, ok := modified(modifier, value)
			if !closed || !ok {
				return nil, fmt.Errorf("modifier %+.40q is not {OFFSET[,WIDTH[,d|o|x|X|n|N]]}, or gives a negative number", modifier)
			}
			out, rest = append(out, text...), after
		default:
			out, rest = strconv.AppendInt(out, value, 10), rest[1:]
		}
	}
	return out, nil
}

func modified(modifier string, value int64) (string, bool) {
	parts := []string{"", "0", "d"}
	copy(parts, strings.SplitN(modifier, ",", len(parts)))
	offset, offsetErr := strconv.ParseInt(parts[0], 10, 32)
	width, widthErr := strconv.Atoi(parts[1])
	if value += offset; offsetErr != nil || widthErr != nil || value < 0 || width < 0 || width > maxWidth {
		return "", false
	}
	switch base := parts[2]; base {
	case "d", "o", "x", "X":
		return fmt.Sprintf("%0*"+base, width, value), true
	case "n":
		return nibbles(value, width), true
	case "N":
		return strings.ToUpper(nibbles(value, width)), true
	}
	return "", false
}

// nibbles writes value as ip6.arpa does. The width counts the dots too.
func nibbles(value int64, width int) string {
	digits := strings.Split(fmt.Sprintf("%0*x", (width+1)/2, value), "")
	slices.Reverse(digits)
	text := strings.Join(digits, ".")
	if len(text) < width {
		text += "."
	}
	return text
}
