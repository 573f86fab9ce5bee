package rr_test

import (
	"log"
	"strings"
	"testing"

	"github.com/coredns/coredns/plugin/file"

	"github.com/zonecut/zonecut/rr"
)

func stockZone(line string) (*file.Zone, error) {
	return file.Parse(strings.NewReader("@ 60 SOA ns h 1 2 3 4 5\nchild "+line+"\n"), "example.", "db.example", -1)
}

func TestStockFileLoadsTheTypes(t *testing.T) {
	for line, want := range map[string]string{
		`DELEG ( server-ipv6="::1" ; why` + "\n" + ` server-ipv4=192.0.2.1 )`: "DELEG\tserver-ipv4=192.0.2.1 server-ipv6=::1",
		`DELEG \# 0`:                      "DELEG\t\\# 0",
		`TYPE61440 \# 8 00010004c0000201`: "DELEG\tserver-ipv4=192.0.2.1",
		`delegparam server-name="a.,B."`:  "DELEGPARAM\tserver-name=a.,B.",
		`DSYNC CDS NOTIFY 53 a.`:          "DSYNC\tCDS NOTIFY 53 a.",
		`TYPE66 \# 6 003b03000000`:        "DSYNC\tCDS SCANNER 0 .",
	} {
		zone, err := stockZone(line)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		node, found := zone.Search("child.example.")
		if !found || rr.Text(node.All()[0]) != "child.example.\t60\tIN\t"+want {
			t.Errorf("%s loads as %v", line, node)
		}
	}
}

func TestStockFileErrorsShowTheirCause(t *testing.T) {
	defer log.SetOutput(log.Writer())
	for line, want := range map[string]string{
		`DELEG server-name=a.,ns`:             `name "ns" is relative`,
		`DELEGPARAM include-delegparam="@"`:   `name "@" is relative`,
		`DSYNC CDS NOTIFY 53 scanner`:         `name "scanner" is relative`,
		`DELEG key9="" server-ipv4=192.0.2.1`: "cannot tell",
		`DELEG mandatory`:                     "needs a value",
		`DELEG invalid`:                       "unknown key",
	} {
		var logged strings.Builder
		log.SetOutput(&logged)
		if _, err := stockZone(line); err == nil || !strings.Contains(err.Error(), "line: 2") || !strings.Contains(logged.String(), want) {
			t.Errorf("%s: got %v and the log %q, want %q", line, err, logged.String(), want)
		}
	}
}
