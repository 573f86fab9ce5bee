package base

import (
	"fmt"
	"slices"
	"strings"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/plugin"

	"github.com/zonecut/zonecut/internal/dnsname"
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
