package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/rr"
)

// trial is one kind of query at one server.
type trial struct {
	*server
	de bool
	// rates and costs have each round's queries a second, and microseconds of CPU time for one.
	rates, costs []float64
}

func (t *trial) label() string {
	return t.name + map[bool]string{true: ", DE=1"}[t.de]
}

// serve measures loading, memory and referrals of the unsigned zone, on one core.
func (r *run) serve(size int, zone string) error {
	names, err := r.generate("queries", size)
	if err != nil {
		return err
	}
	inputs := map[bool]string{}
	for _, de := range []bool{false, true} {
		if inputs[de], err = packQueries(names, de); err != nil {
			return err
		}
	}
	var trials []*trial
	for _, name := range r.chosen(ceiling, zonecut, zonecutDELEG, stockFile, delegOnFile, knot, bind, nsd) {
		s, err := r.prepare(name, setup{zone: zone})
		if err != nil {
			return err
		}
		defer s.stop()
		if err := r.start(s, true); err != nil {
			return err
		}
		for _, de := range map[bool][]bool{false: {name == zonecutDELEG}, true: {false, true}}[name == zonecut] {
			trials = append(trials, &trial{server: s, de: de})
		}
		r.settle(s)
	}
	// The servers take turns, so that a slow minute slows them all.
	for round := range r.rounds {
		progress("queries, round %d of %d", round+1, r.rounds)
		for _, t := range trials {
			if err := r.count(t, inputs[t.de]); err != nil {
				return err
			}
		}
	}
	reportServing(size, trials)
	return nil
}

// settle waits until a server has stopped working, so that it does not slow the next.
func (r *run) settle(s *server) {
	for range 600 {
		before := cpuTime(s.process.Process.Pid)
		if time.Sleep(300 * time.Millisecond); cpuTime(s.process.Process.Pid)-before <= 20*time.Millisecond || r.ctx.Err() != nil {
			return
		}
	}
}

// packQueries writes queries with EDNS in dnsperf's binary form, the only one that can have the DE flag.
func packQueries(names string, de bool) (path string, err error) {
	text, err := os.ReadFile(names)
	var stream []byte
	for line := range strings.Lines(string(text)) {
		query := new(dns.Msg).SetQuestion(strings.Fields(line)[0], dns.TypeA).SetEdns0(1232, false)
		query.RecursionDesired = false
		rr.SetDE(query.IsEdns0(), de)
		wire, err := query.Pack()
		if err != nil {
			return "", err
		}
		stream = append(binary.BigEndian.AppendUint16(stream, uint16(len(wire))), wire...)
	}
	if path = fmt.Sprint(names, ".de-", de); err == nil {
		err = os.WriteFile(path, stream, 0o644)
	}
	return path, err
}

func (r *run) dnsperf(s *server, input string, period time.Duration, flags ...string) *exec.Cmd {
	return exec.CommandContext(r.ctx, "dnsperf", append([]string{
		"-s", "127.0.0.1", "-p", portOf(s.addr), "-B", "-d", input, "-t", "1", "-l", fmt.Sprint(period.Seconds()),
	}, flags...)...)
}

var (
	rateLine     = regexp.MustCompile(`Queries per second: +([0-9.]+)`)
	answeredLine = regexp.MustCompile(`Response codes: +NOERROR (\d+) \(100\.00%\)`)
)

// count takes one round, after it has checked what the server answers.
func (r *run) count(t *trial, input string) error {
	if err := t.check(); err != nil {
		return fmt.Errorf("%s: %w\n%s", t.name, err, t.log())
	}
	tool, before := r.dnsperf(t.server, input, r.period), cpuTime(t.process.Process.Pid)
	out, err := exec.CommandContext(r.ctx, "taskset", append([]string{"-c", clientCore}, tool.Args...)...).CombinedOutput()
	rate, answered := rateLine.FindSubmatch(out), answeredLine.FindSubmatch(out)
	if err != nil || rate == nil || answered == nil {
		return fmt.Errorf("dnsperf did not get only NOERROR from %s (%v):\n%s", t.name, err, out) //nolint:errorlint // it may be nil
	}
	perSecond, _ := strconv.ParseFloat(string(rate[1]), 64)
	queries, _ := strconv.ParseFloat(string(answered[1]), 64)
	t.rates = append(t.rates, perSecond)
	t.costs = append(t.costs, float64((cpuTime(t.process.Process.Pid)-before).Microseconds())/queries)
	return nil
}

func (t *trial) check() error {
	query := new(dns.Msg).SetQuestion("www."+childName(0).String(), dns.TypeA).SetEdns0(1232, false)
	rr.SetDE(query.IsEdns0(), t.de)
	want := map[bool]uint16{false: dns.TypeNS, true: rr.TypeDELEG}[t.name == zonecutDELEG]
	reply, _, err := (&dns.Client{Timeout: time.Minute}).Exchange(query, t.addr)
	if err == nil && t.name != ceiling && (len(reply.Ns) == 0 || reply.Ns[0].Header().Rrtype != want) {
		err = fmt.Errorf("%s gives no referral by %s:\n%s", t.name, dns.Type(want), reply)
	}
	return err
}

func percentile(values []float64, percent int) float64 {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[len(values)*percent/100]
}

func reportServing(size int, trials []*trial) {
	rates, memory, loads := series{}, figures{}, figures{}
	fmt.Printf("\n## %d delegations, unsigned, one core\n\n", size)
	fmt.Println("| Server | Load | Resident | Peak | Referrals a second | Least to most | CPU time a query |\n|---|---|---|---|---|---|---|")
	for _, t := range trials {
		resident, peak := t.memory()
		rates[t.label()], memory[t.name], loads[t.name] = t.rates, resident, t.took.Seconds()
		fmt.Printf("| %s | %.1f s | %.0f MB | %.0f MB | %.0f | %.0f to %.0f | %.1f µs |\n", t.label(), t.took.Seconds(), resident, peak,
			percentile(t.rates, 50), slices.Min(t.rates), slices.Max(t.rates), percentile(t.costs, 50))
	}
	goalHeader()
	for _, own := range []string{zonecut, zonecut + ", DE=1", zonecutDELEG + ", DE=1"} {
		rates.compare("Referrals", own, ceiling, atLeast(0.85))
		rates.compare("Referrals", own, stockFile, atLeast(2))
	}
	rates.compare("Referrals", delegOnFile, stockFile, atLeast(1))
	memory.compare("Memory", zonecut, knot, atMost(1))
	loads.compare("Time to load", zonecut, knot, atMost(1))
}
