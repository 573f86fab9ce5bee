// Command loop is `make demo`: a tour of a parent and a child on loopback. It
// checks each step that it prints, leaves nothing behind, and exits with 1 if a
// step goes wrong.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

const (
	parent = "example."
	child  = "child.example."

	rootIP, parentIP  = "127.0.0.53", "127.0.0.2"
	firstIP, secondIP = "127.0.1.1", "127.0.1.2"

	oneServer  = "@ NS ns1\nns1 A " + firstIP + "\nwww A 192.0.2.80\n"
	twoServers = oneServer + "@ NS ns2\nns2 A " + secondIP + "\n"
)

func main() {
	bin := flag.String("bin", "bin", "the folder with coredns and zonecut")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *bin)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, bin string) error {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	l, err := newLab(ctx, bin)
	if err != nil {
		return err
	}
	defer l.close()
	for i, step := range []struct {
		title string
		do    func() error
	}{
		{"A signed parent and a signed child start. The child's Corefile has parentsync.", l.start},
		{"The child finds its parent's UPDATE receiver, and bootstraps its key.", l.bootstrap},
		{"The child's zone file gains a name server, and the parent follows.", l.addServer},
		{"The child's KSK rolls, and the DS follows.", l.rollKSK},
		{"The parent's referral, without and with the DE bit.", l.referrals},
	} {
		fmt.Printf("%d. %s\n", i+1, step.title)
		if err := step.do(); err != nil {
			return fmt.Errorf("%w\n%s", err, l.logs())
		}
	}
	fmt.Printf("Every step was checked, in %.0f s.\n", time.Since(began).Seconds())
	return nil
}

func say(format string, args ...any) { fmt.Printf("   "+format+"\n", args...) }

func (l *lab) start() error {
	parentKeys, anchor, err := l.signing(parent)
	if err != nil {
		return err
	}
	childKeys, ds, err := l.signing(child)
	if err != nil {
		return err
	}
	settings := func(state string) string {
		return fmt.Sprintf("zonecut {\nstate %s\nreach 127.0.0.0/8 ::1/128\nnameserver_port %d\nroot_hints hints\ntrust_anchor anchor\nttl 1 86400\n}", state, l.port)
	}
	err = l.write(map[string]string{
		"hints":     ". NS ns.\nns. A " + rootIP,
		"anchor":    anchor,
		"db.root":   zoneFile(1, "@ NS ns\nns A "+rootIP+"\nexample NS ns.example\nns.example A "+parentIP),
		"db.parent": zoneFile(1, "@ NS ns\nns A "+parentIP+"\nchild NS ns1.child\nns1.child A "+firstIP+"\n"+ds),
		"db.child":  zoneFile(1, oneServer),
		"parent.conf": fmt.Sprintf(`.:%[1]d {
			bind %[2]s
			%[3]s
			livezone db.root
		}
		example.:%[1]d {
			bind %[4]s
			%[3]s
			deleg
			dsync {
				target updater.example. %[4]s
			}
			ddnsrecv {
				listen %[4]s:%[5]d
				bootstrap at-apex
			}
			livezone db.parent {
				deleg_from_ns
				%[6]s
			}
		}`, l.port, rootIP, settings("parent"), parentIP, l.receiver, parentKeys),
		"child.conf": fmt.Sprintf(`child.example.:%d {
			bind %s %s
			%s
			parentsync
			livezone db.child {
				reload 200ms
				%s
			}
		}`, l.port, firstIP, secondIP, settings("child"), childKeys),
	})
	if err == nil {
		err = l.serve("parent", parentIP, parent)
	}
	if err == nil {
		err = l.serve("child", firstIP, child)
	}
	if err != nil {
		return err
	}
	say("%s has %s", parent, strings.Join(append(l.held(dns.TypeNS, false), l.held(dns.TypeDS, false)...), ", "))
	return l.validates()
}

func (l *lab) bootstrap() error {
	found, err := l.await(`(\d+) +(\S+) +\S+ +trusted +(\S+)`, "keys", "list", child, "--state", "parent")
	if err == nil {
		say("the parent trusts key %s (%s), validated %s", found[1], found[2], found[3])
	}
	return err
}

func (l *lab) addServer() error {
	err := l.write(map[string]string{"db.child": zoneFile(100, twoServers)})
	if err == nil {
		err = l.until("the parent to have two name servers", func() bool { return len(l.held(dns.TypeNS, false)) == 2 })
	}
	if err == nil {
		say("%s has %s", parent, strings.Join(l.held(dns.TypeNS, false), ", "))
	}
	return err
}

func (l *lab) rollKSK() error {
	old := l.held(dns.TypeDS, false)
	if len(old) != 1 {
		return fmt.Errorf("the parent has %v, and should have one DS", old)
	}
	if _, err := l.await("rollover", "signer", "roll", child, "ksk", "--state", "child"); err != nil {
		return err
	}
	var now []string
	var broken error
	err := l.until("the DS to change, and the old KSK to go", func() bool {
		now, broken = l.held(dns.TypeDS, false), l.validates()
		return broken != nil || len(now) == 1 && now[0] != old[0] && len(l.ask(firstIP, child, dns.TypeDNSKEY, false).Answer) == 2
	})
	if err != nil || broken != nil {
		return errors.Join(err, broken)
	}
	say("%s became %s, and the old KSK is gone; www.%s validated throughout", old[0], now[0], child)
	return nil
}

func (l *lab) referrals() error {
	ns, deleg := l.held(dns.TypeNS, false), l.held(rr.TypeDELEG, true)
	say("DE=0: %s", strings.Join(ns, ", "))
	say("DE=1: %s", strings.Join(deleg, ", "))
	if len(ns) != 2 || len(deleg) != 1 || !strings.Contains(deleg[0], firstIP+","+secondIP) || len(l.held(dns.TypeNS, true))+len(l.held(rr.TypeDELEG, false)) > 0 {
		return errors.New("each referral should name both servers, in its own way alone")
	}
	return nil
}
