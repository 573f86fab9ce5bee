package host

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/ratelimit"
)

// Option is one line of a directive's block.
type Option struct {
	// Usage shows the arguments. One in brackets may be left out, and one that
	// ends in ... may be repeated; their number is checked against it.
	Usage string
	// Repeats allows more than one such line.
	Repeats bool
	Parse   func(args []string) error
	// Block holds the lines of the block that this one may open, which are read after Parse.
	Block Options
}

// Options are the lines that a block may have, by their first word.
type Options map[string]Option

// Parse reads a directive's block. Its errors have the file and line.
func (options Options) Parse(c *caddy.Controller) error {
	seen := map[string]bool{}
	for c.NextBlock() {
		name := c.Val()
		option, known := options[name]
		if !known {
			return c.Errf("unknown property %q", name)
		}
		if seen[name] && !option.Repeats {
			return c.Errf("%s is given twice", name)
		}
		seen[name] = true
		args := c.RemainingArgs()
		if !fits(option.Usage, len(args)) {
			return c.Errf("usage: %s", strings.TrimSpace(name+" "+option.Usage))
		}
		if err := option.Parse(args); err != nil {
			return c.Errf("%s: %v", name, err)
		}
		if ahead := c.Dispenser; option.Block != nil && ahead.NextArg() && ahead.Val() == "{" {
			if err := option.Block.Parse(c); err != nil {
				return err
			}
		}
	}
	return nil
}

func fits(usage string, count int) bool {
	words := strings.Fields(usage)
	required := 0
	for _, word := range words {
		if !strings.HasPrefix(word, "[") {
			required++
		}
	}
	return count >= required && (count <= len(words) || strings.Contains(usage, "..."))
}

// Where returns the present file and line, for errors that come later.
func Where(c *caddy.Controller) string { return fmt.Sprintf("%s:%d", c.File(), c.Line()) }

// Zones returns the zones that args name, or else those of the server block.
func Zones(c *caddy.Controller, args []string) ([]dnsname.Name, error) {
	for _, arg := range args {
		if len(plugin.Host(arg).NormalizeExact()) == 0 {
			return nil, c.Errf("%q is not a zone name", arg)
		}
	}
	var zones []dnsname.Name
	for _, text := range plugin.OriginsFromArgsOrServerBlock(args, c.ServerBlockKeys) {
		name, err := dnsname.Parse(text)
		if err != nil {
			return nil, c.Err(err.Error())
		}
		if !slices.Contains(zones, name) {
			zones = append(zones, name)
		}
	}
	return zones, nil
}

// Zone is Zones for a directive that takes one zone.
func Zone(c *caddy.Controller, args []string) (dnsname.Name, error) {
	zones, err := Zones(c, args)
	if err != nil {
		return dnsname.Root, err
	}
	if len(zones) != 1 {
		return dnsname.Root, c.Errf("name exactly one zone here; there are %d to choose from", len(zones))
	}
	return zones[0], nil
}

// Flag is an option without arguments.
func Flag(into *bool) Option {
	return Option{Parse: func([]string) error { *into = true; return nil }}
}

// PathOption is an option that names a file or folder.
func (b *Block) PathOption(usage string, into *string) Option {
	return Option{Usage: usage, Parse: func(args []string) error { *into = b.Path(args[0]); return nil }}
}

// Duration is an option with a duration that is at least least.
func Duration(into *time.Duration, least time.Duration) Option {
	return Option{Usage: "DURATION", Parse: func(args []string) (err error) {
		if *into, err = ParseDuration(args[0]); err == nil && *into < least {
			err = fmt.Errorf("%s is less than %s", args[0], least)
		}
		return err
	}}
}

// ParseDuration reads a Go duration, a number of seconds, or of days as in 14d.
func ParseDuration(text string) (time.Duration, error) {
	unit, number := time.Second, text
	if days, found := strings.CutSuffix(text, "d"); found {
		unit, number = 24*time.Hour, days
	}
	if count, err := strconv.ParseUint(number, 10, 32); err == nil && count <= uint64(math.MaxInt64/unit) {
		return time.Duration(count) * unit, nil
	}
	duration, err := time.ParseDuration(text)
	if err != nil || duration < 0 {
		return 0, fmt.Errorf("%q is not a duration such as 30s, 10m, 12h or 14d", text)
	}
	return duration, nil
}

// ParseTTL reads a duration as whole seconds that fit in a TTL.
func ParseTTL(text string) (uint32, error) {
	duration, err := ParseDuration(text)
	if err == nil && (duration%time.Second != 0 || duration/time.Second > math.MaxInt32) {
		err = fmt.Errorf("%q is not a whole number of seconds up to %d", text, math.MaxInt32)
	}
	return uint32(duration / time.Second), err
}

// Number is an option with a whole number from least to most.
func Number(into *int, least, most int) Option {
	return Option{Usage: "NUMBER", Parse: func(args []string) (err error) {
		*into, err = ParseNumber(args[0], least, most)
		return err
	}}
}

// ParseNumber reads a whole number from least to most.
func ParseNumber(text string, least, most int) (int, error) {
	number, err := strconv.Atoi(text)
	if err != nil || number < least || number > most {
		return 0, fmt.Errorf("%q is not a number from %d to %d", text, least, most)
	}
	return number, nil
}

// Choice is an option that takes one of some words.
func Choice[T ~string](into *T, choices ...T) Option {
	words := make([]string, len(choices))
	for i, choice := range choices {
		words[i] = string(choice)
	}
	return Option{Usage: strings.Join(words, "|"), Parse: func(args []string) error {
		if *into = T(args[0]); !slices.Contains(choices, *into) {
			return fmt.Errorf("%q is not one of %s", args[0], strings.Join(words, ", "))
		}
		return nil
	}}
}

// Rate is an option with a count and the time in which that many are allowed.
func Rate(into *ratelimit.Rate) Option {
	return Option{Usage: "COUNT DURATION", Parse: func(args []string) (err error) {
		if into.Count, err = ParseNumber(args[0], 1, math.MaxInt32); err != nil {
			return err
		}
		return Duration(&into.Per, time.Millisecond).Parse(args[1:])
	}}
}

// ParseServer reads the address of a name server, whose port is 53 unless it is given.
func ParseServer(text string) (netip.AddrPort, error) {
	parsed, err := netip.ParseAddrPort(text)
	if addr, bare := netip.ParseAddr(text); bare == nil {
		parsed, err = netip.AddrPortFrom(addr, 53), nil
	}
	if addr := parsed.Addr().Unmap(); err == nil && parsed.Port() != 0 && !addr.IsUnspecified() && !addr.IsMulticast() {
		return netip.AddrPortFrom(addr, parsed.Port()), nil
	}
	return parsed, fmt.Errorf("%q is not a server's address, such as 192.0.2.1, 192.0.2.1:5300 or [2001:db8::1]:5300", text)
}
