// Package zonecheck finds what is wrong or doubtful in a zone. The plugins and
// `zonecut check` report the same findings because both get them here.
package zonecheck

import (
	"fmt"
	"iter"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zoneview"
)

// Severity says what a finding means for serving the zone.
type Severity uint8

const (
	// Warning is for data that can be served, but will not do what was meant.
	Warning Severity = iota
	// Error is for data that a zone must not hold.
	Error
	// Bogus is an Error that makes DELEG-aware answers fail validation.
	Bogus
)

func (s Severity) String() string {
	if s == Warning {
		return "warning"
	}
	return "error"
}

// Finding is one fault, in the RRset of Name and Type.
type Finding struct {
	Severity Severity
	Name     dnsname.Name
	Type     uint16
	Text     string
	// Where is the file and line, if they are known.
	Where string
}

func (f Finding) String() string {
	text := fmt.Sprintf("%s %s: %s", f.Name, dns.Type(f.Type), f.Text)
	if f.Where != "" {
		return f.Where + ": " + text
	}
	return text
}

// Report holds findings up to a limit for each severity, and counts the rest.
type Report struct {
	Limit    int
	Findings []Finding
	Omitted  int
	// HasDELEG is set when the zone holds a DELEG record.
	HasDELEG bool
	counts   [Bogus + 1]int
}

// LogLimit is a Limit that suits a server's log.
const LogLimit = 20

// Add records a finding.
func (r *Report) Add(finding Finding) {
	if r.counts[finding.Severity]++; r.counts[finding.Severity] > r.Limit {
		r.Omitted++
		return
	}
	r.Findings = append(r.Findings, finding)
}

// At records a finding about an owner's records of a type.
func (r *Report) At(severity Severity, owner zoneview.Owner, rrtype uint16, text string) {
	r.Add(Finding{Severity: severity, Name: owner.Name(), Type: rrtype, Text: text})
}

// Count returns how many findings are at least this severe.
func (r *Report) Count(severity Severity) int {
	count := 0
	for _, n := range r.counts[severity:] {
		count += n
	}
	return count
}

// Err returns the first finding that is at least this severe, or nil.
func (r *Report) Err(severity Severity) error {
	for _, finding := range r.Findings {
		if more := r.Count(severity) - 1; finding.Severity >= severity && more > 0 {
			return fmt.Errorf("%s (and %d more; `zonecut check` lists them)", finding, more)
		} else if finding.Severity >= severity {
			return fmt.Errorf("%s", finding)
		}
	}
	return nil
}

// Logger is where a Report is written.
type Logger interface {
	Warning(v ...any)
	Error(v ...any)
}

// Log writes the findings.
func (r *Report) Log(log Logger) {
	for _, finding := range r.Findings {
		if finding.Severity == Warning {
			log.Warning(finding)
		} else {
			log.Error(finding)
		}
	}
	if r.Omitted > 0 {
		log.Warning(r.Omitted, " more findings are not shown; `zonecut check` lists them")
	}
}

// Place is an owner with the cut or DNAME that occludes it, or nil.
type Place struct {
	zoneview.Owner
	Occluder zoneview.Owner
	Apex     bool
}

// IsCut reports whether the owner is a zone cut that nothing occludes.
func (p Place) IsCut() bool { return !p.Apex && p.Occluder == nil && zoneview.Delegates(p) }

// Places yields the owners of a zone in canonical order.
func Places(view zoneview.View) iter.Seq[Place] {
	return func(yield func(Place) bool) {
		var occluder zoneview.Owner
		for owner := range view.Owners() {
			if occluder != nil && !owner.Name().Below(occluder.Name()) {
				occluder = nil
			}
			here := Place{Owner: owner, Occluder: occluder, Apex: owner.Name() == view.Origin()}
			if !yield(here) {
				return
			}
			if here.IsCut() || occluder == nil && owner.Has(dns.TypeDNAME) {
				occluder = owner
			}
		}
	}
}
