package bootstrap

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
)

// Quality is how far a report can be believed.
type Quality uint8

// The qualities.
const (
	// NoAnswer is a source that is silent, lame, refusing, guarded or has no address.
	NoAnswer Quality = iota
	Bogus
	Insecure
	Secure
)

// Report is what one source says of the child's KEY set.
type Report struct {
	Source  string
	Quality Quality
	Keys    []dnskey.Public
	// Fault is the cause of NoAnswer or Bogus.
	Fault string
}

// Evidence is what one look at a child found.
type Evidence struct {
	// Signed is set if the parent has a DS set for the child.
	Signed bool
	// Servers has the apex KEY set from each of the delegation's present servers.
	Servers []Report
	// Signals has the signalling name under each NS host outside the child.
	Signals []Report
	// Vantages has the apex KEY set from each extra vantage point.
	Vantages []Report
	// Picture identifies the delegation and the KEY set.
	Picture string
}

// Outcome is what evidence means for a key.
type Outcome string

// The outcomes.
const (
	Proven Outcome = "proven"
	// Seen is one good look of the many that the unsigned method needs.
	Seen Outcome = "seen"
	// Unclear may come right by waiting, and Disproven will not.
	Unclear      Outcome = "unclear"
	Disproven    Outcome = "disproven"
	Inapplicable Outcome = "inapplicable"
)

// Finding is an Outcome, with the method that led to it.
type Finding struct {
	Outcome Outcome
	Method  childkey.Method
	Reason  string
}

func (c Config) has(method childkey.Method) bool { return slices.Contains(c.Methods, method) }

// Judge weighs the evidence for a key by the strongest method that applies. A
// weaker one never gets a second try. On the last try, at-apex goes without the
// servers that do not answer, or a child could not bootstrap to remove them.
func (c Config) Judge(e Evidence, key dnskey.Public, lastTry bool) Finding {
	switch {
	case e.Signed && !c.has(childkey.AtApex):
		return Finding{Outcome: Inapplicable, Reason: "the child has a DS set, and so takes only at-apex or manual"}
	case e.Signed:
		servers := e.Servers
		if lastTry {
			servers = slices.DeleteFunc(slices.Clone(servers), func(r Report) bool { return r.Quality == NoAnswer })
		}
		return agree(childkey.AtApex, servers, key, Secure, false)
	// Signals that are there, or may be, count even if they fail.
	case c.has(childkey.AtNS) && slices.ContainsFunc(e.Signals, func(r Report) bool {
		return r.Quality < Insecure || r.Quality == Secure && len(r.Keys) > 0
	}):
		if finding := agree(childkey.AtNS, e.Signals, key, Secure, true); finding.Outcome != Proven {
			return finding
		}
		if len(e.Servers) == 0 {
			return agree(childkey.AtNS, nil, key, Insecure, true)
		}
		return agree(childkey.AtNS, slices.Concat(e.Servers, e.Signals), key, Insecure, true)
	case c.has(childkey.Unsigned):
		finding := agree(childkey.Unsigned, e.Servers, key, Insecure, true)
		if finding.Outcome == Proven {
			finding = agree(childkey.Unsigned, slices.Concat(e.Servers, e.Vantages), key, Insecure, true)
		}
		if finding.Outcome == Proven {
			finding.Outcome = Seen
		}
		return finding
	}
	return Finding{Outcome: Inapplicable, Reason: "the child has no DS set, and no signed signal under its name servers that this parent takes"}
}

// agree wants the key from every source, of which there must be one, and with
// equal set the same KEY set from each (RFC 9615 section 4.2).
func agree(method childkey.Method, reports []Report, key dnskey.Public, least Quality, equal bool) Finding {
	finding := func(outcome Outcome, format string, args ...any) Finding {
		return Finding{outcome, method, string(method) + ": " + fmt.Sprintf(format, args...)}
	}
	var silent, with, without []Report
	for _, report := range reports {
		switch {
		case report.Quality == NoAnswer:
			silent = append(silent, report)
		case report.Quality == Bogus:
			return finding(Disproven, "the answer for %s is bogus: %s", report.Source, report.Fault)
		case report.Quality < least:
			return finding(Disproven, "the answer for %s is not signed", report.Source)
		case slices.Contains(report.Keys, key):
			with = append(with, report)
		default:
			without = append(without, report)
		}
	}
	switch {
	case len(with) == 0 && len(without) > 0:
		return finding(Disproven, "%s does not have the key; publish it, then send the request again", without[0].Source)
	case len(without) > 0:
		return finding(Unclear, "%s has the key, but %s does not", with[0].Source, without[0].Source)
	case len(silent) > 0:
		return finding(Unclear, "no answer from %s: %s", silent[0].Source, silent[0].Fault)
	case len(with) == 0:
		return finding(Unclear, "no server answers")
	}
	for _, report := range with {
		if equal && !slices.Equal(report.Keys, with[0].Keys) {
			return finding(Unclear, "%s and %s have different KEY sets", with[0].Source, report.Source)
		}
	}
	return finding(Proven, "%d of %[1]d sources have the key", len(with))
}

const (
	// An unclear look is repeated after firstRetry, then after three times as
	// long each time: maxMisses looks in four minutes.
	firstRetry = 2 * time.Second
	maxMisses  = 6
	// How long an offer is kept once nothing more happens by itself.
	keepRejected = 24 * time.Hour
	keepManual   = 14 * 24 * time.Hour
)

// Advance moves an offer on by a finding, and reports whether its key is now
// validated. A look that comes before its time, which any stranger can cause,
// counts neither for a watch nor against an offer's patience.
func (c Config) Advance(offer childkey.Offer, finding Finding, picture string, now time.Time) (next childkey.Offer, validated bool) {
	early := now.Before(offer.Next)
	switch finding.Outcome {
	case Proven:
		return offer, true
	case Seen:
		if offer.Watch.Picture != picture {
			offer.Watch = childkey.Watch{Picture: picture, Since: now}
		} else if early {
			return offer, false
		}
		offer.Watch.Looks++
		end := offer.Watch.Since.Add(c.UnsignedWait)
		offer.Misses, offer.Next = 0, now.Add(c.UnsignedWait/time.Duration(c.UnsignedLooks-1))
		offer.Reason = fmt.Sprintf("unsigned: seen at %d of %d looks; the watch lasts until %s at least",
			offer.Watch.Looks, c.UnsignedLooks, end.UTC().Format(time.RFC3339))
		return offer, offer.Watch.Looks >= c.UnsignedLooks && !now.Before(end)
	case Unclear:
		if offer.Watch.Picture != picture && picture != "" {
			offer.Watch = childkey.Watch{}
		}
		if early {
			return offer, false
		}
		if offer.Misses++; offer.Misses < maxMisses {
			wait := firstRetry
			for range offer.Misses - 1 {
				wait *= 3
			}
			// An outage of minutes must not cost a watch of days.
			if offer.Watch.Looks > 0 {
				wait = max(wait, c.UnsignedWait/time.Duration(c.UnsignedLooks-1))
			}
			offer.Reason, offer.Next = finding.Reason, now.Add(wait)
			return offer, false
		}
	case Inapplicable:
		if c.has(childkey.Manual) {
			offer.Stage, offer.Reason, offer.Next, offer.Watch = childkey.AwaitsOperator, finding.Reason, now.Add(keepManual), childkey.Watch{}
			return offer, false
		}
	case Disproven:
	}
	offer.Stage, offer.Reason, offer.Next, offer.Watch = childkey.Rejected, finding.Reason, now.Add(keepRejected), childkey.Watch{}
	if c.has(childkey.Manual) {
		offer.Next = now.Add(keepManual)
	}
	return offer, false
}
