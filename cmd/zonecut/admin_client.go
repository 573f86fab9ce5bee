package main

import (
	"cmp"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/textfile"
)

// adminFlags say which running server a command talks to.
type adminFlags struct {
	state, url, tokenFile, caFile string
	json                          bool
}

func defaultState() string { return cmp.Or(os.Getenv("ZONECUT_STATE"), "zonecut-state") }

// withAdminFlags gives a command and its subcommands the flags.
func withAdminFlags(cmd *cobra.Command) *adminFlags {
	f, flags := new(adminFlags), cmd.PersistentFlags()
	flags.StringVar(&f.state, "state", defaultState(), "the server's state folder, which has its socket; also $ZONECUT_STATE")
	flags.StringVar(&f.url, "url", "", "the server's admin port, in the place of the socket")
	flags.StringVar(&f.tokenFile, "token-file", "", "the file with the token for --url")
	flags.StringVar(&f.caFile, "ca-file", "", "the certificates to trust for --url, in the place of the system's")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	return f
}

func (f *adminFlags) client() (*admin.Client, error) {
	if f.url == "" {
		return admin.UnixClient(f.state), nil
	}
	base, err := url.Parse(f.url)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || f.tokenFile == "" {
		return nil, errors.New("--url takes http://HOST:PORT or https://HOST:PORT, and needs --token-file")
	}
	token, err := admin.ReadToken(f.tokenFile)
	if err != nil {
		return nil, err
	}
	var roots *x509.CertPool
	if f.caFile != "" {
		if roots, err = textfile.ReadRoots(f.caFile); err != nil {
			return nil, err
		}
	}
	return admin.TCPClient(base, token, roots), nil
}

// explain makes an error of the server's fit for a terminal.
func (f *adminFlags) explain(err error) error {
	if errors.Is(err, admin.ErrUnreachable) && f.url == "" {
		return fmt.Errorf("%s; is it running, and is --state its state folder?", printable(err.Error()))
	}
	return errors.New(printable(err.Error()))
}

// call is one request. Its query holds names and values in turn.
type call struct {
	route admin.Route
	query []string
	body  []byte
}

func (c call) values() url.Values {
	values := url.Values{}
	for i := 0; i < len(c.query); i += 2 {
		if c.query[i+1] != "" {
			values.Set(c.query[i], c.query[i+1])
		}
	}
	return values
}

// slowRoutes says what the server does meanwhile, where that waits for others.
var slowRoutes = map[admin.Route]string{
	admin.ScanChild:     "Scanning the child's name servers",
	admin.ApproveChange: "Checking the change again",
	admin.OrderSync:     "Comparing the zone with its parent",
}

// ask makes a call, and prints the reply as JSON or with show.
func ask[T any](cmd *cobra.Command, f *adminFlags, c call, show func(*page, T)) error {
	client, err := f.client()
	if err != nil {
		return err
	}
	progress := startProgress(cmd, cmp.Or(slowRoutes[c.route], "Waiting for the server"))
	reply, err := admin.Call[T](cmd.Context(), client, c.route, c.values(), c.body)
	if progress.stop(); err != nil {
		return f.explain(err)
	}
	if f.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(reply)
	}
	out := newPage(cmd.OutOrStdout())
	show(out, reply)
	return out.Flush()
}

// page is output for people. Whatever goes on it is made printable first.
type page struct{ *tabwriter.Writer }

func newPage(out io.Writer) *page { return &page{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

// row prints cells that line up with those of the rows around it.
func (p *page) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = printable(cell)
	}
	_, _ = fmt.Fprintln(p, strings.Join(cells, "\t")) // Flush reports it
}

func (p *page) linef(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

func stamp(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}

// optional returns an argument that may have been left out.
func optional(args []string, index int) string {
	if index < len(args) {
		return args[index]
	}
	return ""
}

// group is a command that only has subcommands, and fails without a known one.
func group(use, short string) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		_ = cmd.Help()
		return &exitError{code: 1}
	}}
}
