package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/discover"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parentview"
	"github.com/zonecut/zonecut/internal/tell"
	"github.com/zonecut/zonecut/rr"
)

func (f *childFlags) discover(cmd *cobra.Command, name string) (*childside.Child, discover.Offer, error) {
	child, err := f.child(name)
	if err != nil {
		return nil, discover.Offer{}, err
	}
	offer, err := discover.Find(cmd.Context(), child.Resolver, child.Name, discover.Options{SignedOnly: f.signedOnly})
	if err != nil {
		err = errors.New(printable(err.Error()))
	}
	return child, offer, err
}

func discoverCommand() *cobra.Command {
	f := new(childFlags)
	cmd := childCommand("discover CHILD", "Show how a child can tell its parent of changes",
		`It looks DSYNC up as RFC 9859 section 4.1 says, and then each target's records.

Exit codes: 0 the parent offers something; 1 failure; 2 it offers nothing.`, f)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		defer f.begin(cmd)()
		_, offer, err := f.discover(cmd, args[0])
		if err != nil {
			return err
		}
		code := exitDiffers
		if slices.ContainsFunc(offer.Endpoints, func(e discover.Endpoint) bool { return !e.Absent() }) {
			code = 0
		}
		return conclude(cmd, f, offer, showOffer, code)
	}
	return cmd
}

func showOffer(out *page, offer discover.Offer) {
	for i, name := range offer.Asked {
		switch last := i == len(offer.Asked)-1; {
		case last && offer.Ignored:
			out.linef("%s has DSYNC records that are %s, and so ignored", name, offer.State)
		case last && len(offer.Endpoints) > 0:
			out.linef("%s has these DSYNC records, which are %s:", name, offer.State)
		default:
			out.linef("%s has no usable DSYNC record", name)
		}
	}
	if len(offer.Endpoints) == 0 {
		out.row("The parent announces nothing: changes go to its operator or a registrar by hand.")
	}
	for _, e := range offer.Endpoints {
		out.row(e.String())
		detail := func(given bool, format string, args ...any) {
			if given {
				out.linef("    "+format, args...)
			}
		}
		detail(e.Absent(), "there is no such scanner")
		detail(e.Fault != "", "it cannot be used: %s", e.Fault)
		detail(len(e.Addresses) > 0, "at %s", strings.Trim(fmt.Sprint(e.Addresses), "[]"))
		detail(e.Bootstrap != nil, "bootstrap by %s", strings.Join(e.Bootstrap, ", "))
		detail(e.Interval > 0 && e.Scheme == rr.SchemeScanner, "scans every %s", time.Duration(e.Interval)*time.Second)
		for _, key := range e.Keys {
			detail(true, "signs replies with key %d (%s), fingerprint %s", key.Tag(), key.Algorithm, childkey.Fingerprint(key))
		}
	}
}

// notified is what came of one NOTIFY.
type notified struct {
	Type         string `json:"type"`
	Acknowledged bool   `json:"acknowledged"`
	Outcome      string `json:"outcome"`
}

func notifyCommand() *cobra.Command {
	f := new(childFlags)
	cmd := childCommand("notify CHILD [CDS|CSYNC]", "Ask a parent to look at a child's CDS or CSYNC records now",
		`Without a type it sends each that the parent takes. It sends at once, so have
the records on all of the child's servers first.

Exit codes: 0 acknowledged; 1 failure; 2 the parent takes no such NOTIFY.`, f)
	cmd.Args = cobra.RangeArgs(1, 2)
	report := cmd.Flags().String("report", "", "ask for error reports at this `domain`, at or below one of the child's name servers")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		defer f.begin(cmd)()
		types := map[string][]uint16{"": {dns.TypeCDS, dns.TypeCSYNC}, "CDS": {dns.TypeCDS}, "CSYNC": {dns.TypeCSYNC}}[strings.ToUpper(optional(args, 1))]
		if types == nil {
			return fmt.Errorf("%q is neither CDS nor CSYNC", args[1])
		}
		child, offer, err := f.discover(cmd, args[0])
		if err == nil && *report != "" {
			child.Agent, err = reportAgent(cmd, child, *report)
		}
		if err != nil {
			return err
		}
		var results []notified
		sent, failed := false, false
		for _, qtype := range types {
			result := notified{Type: dns.Type(qtype).String(), Outcome: "the parent announces no target for it"}
			if to, offered := offer.For(rr.SchemeNotify, qtype); offered {
				reply, err := tell.Notify(cmd.Context(), child.Resolver.Dialer(), to, child.Name, qtype, child.Agent)
				if result.Outcome = fmt.Sprintf("%s answers %s", to.Target, reply); err != nil {
					result.Outcome = printable(err.Error())
				}
				result.Acknowledged = err == nil && reply.Rcode == dns.RcodeSuccess
				sent, failed = true, failed || !result.Acknowledged
			}
			results = append(results, result)
		}
		code := 0
		if failed {
			code = 1
		} else if !sent {
			code = exitDiffers
		}
		return conclude(cmd, f, results, func(out *page, results []notified) {
			for _, result := range results {
				out.linef("NOTIFY(%s): %s", result.Type, result.Outcome)
			}
		}, code)
	}
	return cmd
}

func reportAgent(cmd *cobra.Command, child *childside.Child, text string) (dnsname.Name, error) {
	agent, err := dnsname.Parse(text)
	if err != nil {
		return agent, fmt.Errorf("--report: %w", err)
	}
	parent, err := parentview.Look(cmd.Context(), child.Resolver, child.Name)
	if err != nil {
		return agent, errors.New(printable(err.Error()))
	}
	if !parent.NSHidden && !childside.MayReportTo(parent.Held, agent) {
		return agent, fmt.Errorf("--report: %s is not at or below a name server that the parent names (RFC 9859 section 4.2.1)", agent)
	}
	return agent, nil
}
