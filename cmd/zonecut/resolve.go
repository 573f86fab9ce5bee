package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/resolver"
	"github.com/zonecut/zonecut/internal/validate"
)

func resolveCommand() *cobra.Command {
	var flags resolverFlags
	var trace, asJSON bool
	cmd := &cobra.Command{
		Use:   "resolve NAME [TYPE]",
		Short: "Resolve a name by NS and DELEG, and validate the answer",
		Long: `Resolve a name from the root, or through forwarders, following NS and DELEG
delegations. Print the answer and its DNSSEC state: secure, insecure, bogus or
indeterminate. TYPE is A by default.

The exit code is 0 for an answer that is not bogus, also if it says that the name
or type does not exist, and 1 otherwise.`,
		Example: `  zonecut resolve www.example. AAAA --trace
  zonecut resolve child.example. DELEG --json
  zonecut resolve www.test. --root-hints hints --trust-anchor root.ds --nameserver-port 1053 --reach 127.0.0.0/8`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) < 1 || len(args) > 2 {
				return errors.New("usage: zonecut resolve NAME [TYPE]")
			}
			var q query
			if err := q.readQuestion(args); err != nil {
				return err
			}
			r, err := flags.resolver()
			if err != nil {
				return err
			}
			name := dnsname.MustParse(q.name) // readQuestion has checked it
			progress := startProgress(cmd, "Resolving "+name.String())
			answer, failure := r.Lookup(cmd.Context(), name, q.qtype, resolver.Options{Trace: trace})
			progress.stop()
			report := newResolveReport(name, q.qtype, answer, failure)
			if asJSON {
				encoder := json.NewEncoder(cmd.OutOrStdout())
				encoder.SetIndent("", "  ")
				err = encoder.Encode(report)
			} else {
				_, err = io.WriteString(cmd.OutOrStdout(), report.text())
			}
			return errors.Join(failure, err)
		},
	}
	flags.addTo(cmd)
	cmd.Flags().BoolVar(&trace, "trace", false, "show each zone cut, and how its server list was built")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the outcome as JSON, a failure too")
	return cmd
}

// resolveReport is what the command prints. Its JSON form is documented.
type resolveReport struct {
	Name      dnsname.Name     `json:"name"`
	Type      string           `json:"type"`
	Status    string           `json:"status"`
	Security  validate.State   `json:"security"`
	Answer    []resolvedRecord `json:"answer"`
	Authority []resolvedRecord `json:"authority"`
	Error     string           `json:"error,omitempty"`
	Trace     []tracedZone     `json:"trace,omitempty"`
}

type resolvedRecord struct {
	Name string `json:"name"`
	TTL  uint32 `json:"ttl"`
	Type string `json:"type"`
	Data string `json:"data"`
}

type tracedZone struct {
	Zone     dnsname.Name   `json:"zone"`
	Via      resolver.Via   `json:"via"`
	Security validate.State `json:"security"`
	For      string         `json:"for,omitempty"`
	Servers  []tracedServer `json:"servers"`
	Problems []string       `json:"problems"`
	Queries  []tracedQuery  `json:"queries"`
	depth    int
}

type tracedServer struct {
	Address string `json:"address"`
	Source  string `json:"source"`
}

type tracedQuery struct {
	Server   string `json:"server"`
	Question string `json:"question"`
	Outcome  string `json:"outcome"`
}

func newResolveReport(name dnsname.Name, qtype uint16, answer resolver.Answer, failure error) resolveReport {
	report := resolveReport{
		Name: name, Type: dns.Type(qtype).String(), Status: dns.RcodeToString[answer.Rcode], Security: answer.State,
		Answer: resolvedRecords(append(answer.Aliases, answer.Records...)...), Authority: resolvedRecords(),
	}
	if answer.SOA != nil {
		report.Authority = resolvedRecords(answer.SOA)
	}
	if failure != nil {
		report.Error = failure.Error()
	} else if answer.Rcode == dns.RcodeSuccess && len(answer.Records) == 0 {
		report.Status = "NODATA"
	}
	for _, hop := range answer.Trace {
		report.Trace = append(report.Trace, newTracedZone(hop))
	}
	return report
}

func resolvedRecords(records ...dns.RR) []resolvedRecord {
	out := []resolvedRecord{}
	for _, record := range records {
		header := record.Header()
		out = append(out, resolvedRecord{header.Name, header.Ttl, dns.Type(header.Rrtype).String(), printable(rdataText(record))})
	}
	return out
}

func newTracedZone(hop resolver.Hop) tracedZone {
	zone := tracedZone{
		Zone: hop.Zone, Via: hop.Via, Security: hop.State, depth: hop.Depth,
		Servers: []tracedServer{}, Problems: []string{}, Queries: []tracedQuery{},
	}
	if hop.Depth > 0 {
		zone.For = hop.Host.String()
	}
	for _, server := range hop.Servers {
		zone.Servers = append(zone.Servers, tracedServer{server.Addr.String(), server.Source})
	}
	for _, problem := range hop.Problems {
		zone.Problems = append(zone.Problems, problem.Err.Error())
	}
	for _, exchange := range hop.Queries {
		zone.Queries = append(zone.Queries, tracedQuery(exchange))
	}
	return zone
}

// text is a zone file: all but the records are comments.
func (r resolveReport) text() string {
	var out strings.Builder
	for _, zone := range r.Trace {
		zone.write(&out)
	}
	fmt.Fprintf(&out, ";; %s %s: %s, %s\n", r.Name, r.Type, r.Status, r.Security)
	for _, record := range r.Answer {
		fmt.Fprintf(&out, "%s\t%d\tIN\t%s\t%s\n", record.Name, record.TTL, record.Type, record.Data)
	}
	for _, record := range r.Authority {
		fmt.Fprintf(&out, ";; denied by %s\n", record.Name)
	}
	return out.String()
}

func (z tracedZone) write(out *strings.Builder) {
	indent := ";; " + strings.Repeat("    ", z.depth)
	fmt.Fprintf(out, "%szone %s via %s, %s", indent, z.Zone, z.Via, z.Security)
	if z.For != "" {
		fmt.Fprintf(out, " (to find %s)", z.For)
	}
	out.WriteString("\n")
	for _, server := range z.Servers {
		fmt.Fprintf(out, "%s  server %s: %s\n", indent, server.Address, server.Source)
	}
	for _, problem := range z.Problems {
		fmt.Fprintf(out, "%s  unused: %s\n", indent, problem)
	}
	for _, query := range z.Queries {
		fmt.Fprintf(out, "%s  asked %s for %s: %s\n", indent, query.Server, query.Question, query.Outcome)
	}
}
