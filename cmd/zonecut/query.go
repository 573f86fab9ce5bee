package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/rr"
)

const (
	resolvConf   = "/etc/resolv.conf"
	queryBufSize = 1232
)

// query is what the command line of "zonecut query" asks for.
type query struct {
	server, name string
	qtype, port  uint16
	timeout      time.Duration
	tries        uint8

	de, dnssec, tcp, norec, short, json bool
}

func queryCommand() *cobra.Command {
	var q query
	cmd := &cobra.Command{
		Use:   "query [@SERVER] NAME [TYPE]",
		Short: "Ask a DNS server, as dig does, and print DELEG and DSYNC by name",
		Long: `Ask a DNS server, as dig does, and print DELEG, DELEGPARAM and DSYNC by name.

SERVER is an address or a host, perhaps with :PORT; the default is the first in
` + resolvConf + `. TYPE is A by default; AXFR transfers the zone. A truncated
reply is fetched again over TCP. A switch may also be written as in dig: +short.

The exit code is 0 for any reply, NXDOMAIN and REFUSED too, and 1 for no reply or
a failed transfer.`,
		Example: `  zonecut query @127.0.0.1 -p 1053 --de child.example.
  zonecut query @127.0.0.1:1053 child._dsync.example. DSYNC --short`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := q.readArgs(cmd, args); err != nil {
				return err
			}
			address, err := q.address(resolvConf)
			if err != nil {
				return err
			}
			if q.qtype == dns.TypeAXFR {
				progress := startStreamProgress(cmd, "Transferring "+q.name)
				defer progress.stop()
				return q.transfer(cmd.Context(), address, io.MultiWriter(cmd.OutOrStdout(), progress))
			}
			reply, err := q.ask(cmd.Context(), address)
			if err != nil {
				return err
			}
			return q.print(cmd.OutOrStdout(), reply)
		},
	}
	flags := cmd.Flags()
	flags.Uint16VarP(&q.port, "port", "p", 53, "the server's port")
	flags.BoolVar(&q.de, "de", false, "set the DE flag, to get DELEG referrals")
	flags.BoolVar(&q.dnssec, "dnssec", false, "set the DO flag, to get DNSSEC records")
	flags.BoolVar(&q.tcp, "tcp", false, "use TCP from the start")
	flags.BoolVar(&q.norec, "norec", false, "clear the RD flag")
	flags.BoolVar(&q.short, "short", false, "print only the RDATA of the answer section")
	flags.BoolVar(&q.json, "json", false, "print the reply as JSON")
	flags.DurationVar(&q.timeout, "timeout", 5*time.Second, "how long to wait for each message")
	flags.Uint8Var(&q.tries, "tries", 3, "how often to send over UDP before giving up")
	return cmd
}

func (q *query) readArgs(cmd *cobra.Command, args []string) error {
	var words []string
	for _, arg := range args {
		switch {
		case strings.HasPrefix(arg, "+"):
			if cmd.Flags().Set(arg[1:], "true") != nil {
				return fmt.Errorf("unknown switch %q; see %s --help", arg, cmd.CommandPath())
			}
		case !strings.HasPrefix(arg, "@"):
			words = append(words, arg)
		case q.server != "" || arg == "@":
			return errors.New("give one server, as @ADDRESS or @HOST")
		default:
			q.server = arg[1:]
		}
	}
	switch {
	case q.short && q.json:
		return errors.New("choose one of --short and --json")
	case q.timeout <= 0 || q.tries == 0:
		return errors.New("--timeout and --tries must be above zero")
	}
	return q.readQuestion(words)
}

// readQuestion takes NAME [TYPE], or TYPE NAME as dig does.
func (q *query) readQuestion(words []string) error {
	if len(words) == 1 {
		words = append(words, "A")
	}
	if len(words) != 2 {
		return errors.New("usage: zonecut query [@SERVER] NAME [TYPE]")
	}
	var known bool
	q.name = words[0]
	if q.qtype, known = queryType(words[1]); !known {
		q.name = words[1]
		if q.qtype, known = queryType(words[0]); !known {
			return fmt.Errorf("unknown record type %q", words[1])
		}
	}
	if q.qtype == dns.TypeIXFR {
		return errors.New("IXFR is not supported: ask for AXFR")
	}
	if strings.ContainsFunc(q.name, func(r rune) bool { return r > '~' }) {
		return fmt.Errorf("%q is not ASCII: write the xn-- form", q.name)
	}
	_, err := dnsname.Parse(q.name)
	return err
}

func queryType(text string) (uint16, bool) {
	text = strings.ToUpper(text)
	if digits, generic := strings.CutPrefix(text, "TYPE"); generic {
		n, err := strconv.ParseUint(digits, 10, 16)
		return uint16(n), err == nil
	}
	qtype, known := dns.StringToType[text]
	return qtype, known
}

// address returns the server as host:port, from the file conf if none was named.
func (q *query) address(conf string) (string, error) {
	host := q.server
	if host == "" {
		config, err := dns.ClientConfigFromFile(conf)
		if err != nil || len(config.Servers) == 0 {
			return "", fmt.Errorf("%s names no server: give one as @SERVER", conf)
		}
		host = config.Servers[0]
	}
	if _, _, err := net.SplitHostPort(host); err == nil {
		return host, nil
	}
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		host = addr.String()
	}
	return net.JoinHostPort(host, strconv.Itoa(int(q.port))), nil
}

func (q *query) message() *dns.Msg {
	msg := new(dns.Msg).SetQuestion(dns.Fqdn(q.name), q.qtype)
	msg.RecursionDesired = !q.norec && q.qtype != dns.TypeAXFR
	rr.SetDE(msg.SetEdns0(queryBufSize, q.dnssec).IsEdns0(), q.de)
	return msg
}
