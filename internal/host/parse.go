package host

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/ratelimit"
)

// PathOption is an option that names a file or folder.
func (b *Block) PathOption(usage string, into *string) Option {
	return Option{Usage: usage, Parse: func(args []string) error { *into = b.Path(args[0]); return nil }}
}

// longestDuration keeps any sum of durations from overflowing.
const longestDuration = 10 * 365 * 24 * time.Hour

// Duration is an option with a duration from least to ten years.
func Duration(into *time.Duration, least time.Duration) Option {
	return Option{Usage: "DURATION", Parse: func(args []string) (err error) {
		if *into, err = ParseDuration(args[0]); err == nil && *into < least {
			err = fmt.Errorf("%s is less than %s", args[0], least)
		} else if *into > longestDuration {
			err = fmt.Errorf("%s is more than ten years", args[0])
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
