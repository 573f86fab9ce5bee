package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/internal/zonefile"
	"github.com/zonecut/zonecut/internal/zoneload"
)

func checkCommand() *cobra.Command {
	var origin string
	var strict bool
	var limit int
	cmd := &cobra.Command{
		Use:   "check FILE [ZONE]",
		Short: "Report what the plugins would say about a zone file",
		Long: "Check reads a zone file as livezone does, and lists its errors and warnings.\n" +
			"Without ZONE, the zone is the owner of the file's SOA record.\n" +
			"It exits with 1 if there is an error.",
		Args: cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				origin = args[1]
			}
			name, err := originOf(args[0], origin)
			if err != nil {
				return err
			}
			progress := startProgress(cmd, "")
			loaded, err := loadZone(progress, args[0], name, max(limit, 1))
			if progress.stop(); err != nil {
				return err
			}
			return printReport(cmd, loaded, strict)
		},
	}
	cmd.Flags().StringVar(&origin, "origin", "", "the zone's name, in the place of ZONE")
	cmd.Flags().BoolVar(&strict, "strict", false, "exit with 1 on warnings too")
	cmd.Flags().IntVar(&limit, "limit", 1000, "the most errors, and the most warnings, to list")
	return cmd
}

type loadProgress struct {
	*progress
	origin dnsname.Name
}

func (p loadProgress) Checking() { p.step("Checking " + p.origin.String()) }

// loadZone shows how much of the file is read. What that includes is not in the total.
func loadZone(p *progress, path string, origin dnsname.Name, limit int) (*zoneload.Loaded, error) {
	p.step("Reading " + path)
	if info, err := os.Stat(path); err == nil {
		p.expect(info.Size())
	}
	return zoneload.Load(path, origin, zoneload.Options{Limit: limit, Progress: loadProgress{p, origin}})
}

// originOf returns the zone that was named, or else the owner of the first SOA.
func originOf(path, given string) (dnsname.Name, error) {
	if given != "" {
		return dnsname.Parse(given)
	}
	// A relative owner shows by taking on this origin.
	unknown := dnsname.MustParse("origin.invalid.")
	owner, found := unknown, errors.New("found")
	_, err := zonefile.Read(path, unknown, func(record zonefile.Record) error {
		if record.Type != dns.TypeSOA {
			return nil
		}
		owner = record.Name
		return found
	})
	switch {
	case err == nil:
		return owner, fmt.Errorf("%s: the zone has no SOA record", path)
	case !errors.Is(err, found):
		return owner, err
	case owner.Within(unknown):
		return owner, fmt.Errorf("%s does not say which zone it is; name it: zonecut check FILE ZONE", path)
	}
	return owner, nil
}

func printReport(cmd *cobra.Command, loaded *zoneload.Loaded, strict bool) error {
	out, report := cmd.OutOrStdout(), &loaded.Report
	for _, finding := range report.Findings {
		_, _ = fmt.Fprintf(out, "%s: %s\n", finding.Severity, finding)
	}
	if report.Omitted > 0 {
		_, _ = fmt.Fprintf(out, "%d more are not listed; see --limit\n", report.Omitted)
	}
	errorCount := report.Count(zonecheck.Error)
	warningCount := report.Count(zonecheck.Warning) - errorCount
	_, err := fmt.Fprintf(out, "zone %s: serial %d, names %d, errors %d, warnings %d\n",
		loaded.Zone.Origin(), loaded.Zone.SOA().Serial, loaded.Zone.Names().Len(), errorCount, warningCount)
	if errorCount > 0 || strict && warningCount > 0 {
		return &exitError{code: 1}
	}
	return err
}
