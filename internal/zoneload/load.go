// Package zoneload turns a zone file into a checked zone.
package zoneload

import (
	"cmp"
	"fmt"
	"io"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/structure"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/internal/zonefile"
)

// Options tune one load.
type Options struct {
	// Limit is how many findings of each severity the report keeps.
	Limit int
	// Drop, if set, names the types to leave out.
	Drop func(rrtype uint16) bool
	// Like, if set, is a version of the zone to share memory with.
	Like *zone.Snapshot
	// Progress, if set, follows the load.
	Progress Progress
	// AsIs says that the zone will be served much as it is read.
	AsIs bool
}

// Progress is written the files' bytes as they are read, and then told that the checks begin.
type Progress interface {
	io.Writer
	Checking()
}

type unfollowed struct{ io.Writer }

func (unfollowed) Checking() {}

// Loaded is a zone file as it was read.
type Loaded struct {
	Zone    *zone.Snapshot
	Sources []zonefile.Source
	Report  zonecheck.Report
}

// Load reads and checks a zone file. The error is for a file that cannot be
// read, and Sources is filled even then; faults of content are in the report.
func Load(path string, origin dnsname.Name, options Options) (*Loaded, error) {
	loaded := &Loaded{Report: zonecheck.Report{Limit: options.Limit}}
	builder := zone.NewBuilder(origin)
	builder.ShareWith(options.Like)
	progress := cmp.Or[Progress](options.Progress, unfollowed{io.Discard})
	if options.AsIs {
		builder.ExpectFewChanges()
	}
	var err error
	loaded.Sources, err = zonefile.ReadThrough(path, origin, progress, func(record zonefile.Record) error {
		if options.Drop != nil && options.Drop(record.Type) {
			return nil
		}
		return loaded.add(builder, record)
	})
	if err != nil {
		return loaded, err
	}
	progress.Checking()
	loaded.Zone = builder.Snapshot()
	structure.Check(&loaded.Report, loaded.Zone)
	loaded.Report.DELEG(loaded.Zone)
	locate(loaded.Report.Findings, path, origin)
	return loaded, nil
}

func (l *Loaded) add(builder *zone.Builder, record zonefile.Record) error {
	warn := func(text string) {
		l.Report.Add(zonecheck.Finding{Name: record.Name, Type: record.Type, Text: text, Where: record.At.String()})
	}
	origin := builder.Origin()
	if record.Type == dns.TypeSOA && record.Name != origin {
		return fmt.Errorf("the SOA record is for %s, but the zone is %s", record.Name, origin)
	}
	if !record.Name.Within(origin) {
		warn(fmt.Sprintf("it is outside the zone %s, and is ignored", origin))
		return nil
	}
	held, err := builder.Add(record.Name, record.Type, record.TTL, record.Rdata)
	if !held.Empty() && held.TTL != record.TTL {
		warn(fmt.Sprintf("the RRset has TTLs %d and %d; the lower is used", held.TTL, record.TTL))
	}
	return err
}

// locate finds the lines of findings by reading the file again, which costs
// less than a position for every record of a large zone.
func locate(findings []zonecheck.Finding, path string, origin dnsname.Name) {
	type rrset struct {
		name   dnsname.Name
		rrtype uint16
	}
	wanted := map[rrset][]*zonecheck.Finding{}
	for i, finding := range findings {
		if finding.Where == "" {
			findings[i].Where = path
			key := rrset{finding.Name, finding.Type}
			wanted[key] = append(wanted[key], &findings[i])
		}
	}
	if len(wanted) == 0 {
		return
	}
	// If the file has changed since, the findings just keep the path.
	_, _ = zonefile.Read(path, origin, func(record zonefile.Record) error {
		key := rrset{record.Name, record.Type}
		for _, finding := range wanted[key] {
			finding.Where = record.At.String()
		}
		delete(wanted, key)
		return nil
	})
}
