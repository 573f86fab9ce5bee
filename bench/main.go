// Command bench runs zonecut beside stock CoreDNS, Knot, BIND and NSD on
// loopback, and prints the figures and ratios of docs/performance.md. It needs
// Linux and two idle cores.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// run is one run of the benchmark.
type run struct {
	ctx context.Context
	// bin has coredns and ceiling, and dir is for all that the run makes.
	bin, generator, dir string
	// period is how long one measurement of a rate takes, and rounds how often it is taken.
	period time.Duration
	rounds int
	// only, unless it is empty, names the servers to measure.
	only []string
	// profile, unless it is empty, is where CoreDNS's pprof listens.
	profile string
	// smallest is the time of zonecut's one change in the first zone.
	smallest float64
}

func main() {
	r := &run{}
	flag.StringVar(&r.bin, "bin", "bin", "the folder with coredns and ceiling")
	flag.StringVar(&r.generator, "generator", "test/conformance/tld-zone", "the program that writes zones and queries")
	flag.DurationVar(&r.period, "period", time.Second, "how long each round of queries takes; a load of updates takes nine times that")
	flag.IntVar(&r.rounds, "rounds", 15, "the rounds of queries, of which the median counts")
	flag.StringVar(&r.profile, "pprof", "", "a loopback ADDRESS:PORT for the profiler of the one CoreDNS that -only names")
	sizes := flag.String("sizes", "100000,1000000", "the numbers of delegations; the smallest gets the load of updates")
	parts := flag.String("parts", "serve,sign", "serve is loading and queries, and sign is signing and updates")
	only := flag.String("only", "", "the servers to measure, such as zonecut,Knot; by default all")
	flag.Parse()
	r.only = strings.FieldsFunc(*only, func(c rune) bool { return c == ',' })
	if err := r.all(strings.Split(*sizes, ","), *parts); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (r *run) all(sizes []string, parts string) (err error) {
	var stop func()
	r.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if r.bin, err = filepath.Abs(r.bin); err != nil {
		return err
	}
	// Not in /tmp, which may be in memory, where nothing has to reach a disk.
	if r.dir, err = os.MkdirTemp(r.bin, "bench"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(r.dir)) }()
	load, _ := os.ReadFile("/proc/loadavg") // only shown
	fmt.Printf("The load average at the start is %.4s.\n", load)
	for i, text := range sizes {
		size, err := strconv.Atoi(text)
		if err != nil || size < updatedChildren {
			return fmt.Errorf("%q is not a number of at least %d", text, updatedChildren)
		}
		zone, err := r.generate("zone", size)
		if err == nil && strings.Contains(parts, "serve") {
			err = r.serve(size, zone)
		}
		if err == nil && strings.Contains(parts, "sign") {
			err = r.sign(size, zone, i == 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// generate returns the path of a zone, or of queries for it.
func (r *run) generate(kind string, size int) (string, error) {
	text, err := exec.CommandContext(r.ctx, r.generator, kind, strconv.Itoa(size)).Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", r.generator, err)
	}
	path := filepath.Join(r.dir, fmt.Sprint(kind, size))
	return path, os.WriteFile(path, text, 0o644)
}

// loadPeriod is how long a load of updates takes.
func (r *run) loadPeriod() time.Duration { return 9 * r.period }

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, "  "+format+"\n", args...) }
