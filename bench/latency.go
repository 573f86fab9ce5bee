package main

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"sync"
	"time"
)

const (
	probesPerSecond = 1000
	cores           = 2
	// burnCycle is the span in which a stand-in for the load works its share.
	burnCycle = 10 * time.Millisecond
)

var latencyLine = regexp.MustCompile(`(?m)^> NOERROR .* ([0-9.]+)$`)

// latency compares the times of queries under a load of updates with those
// under busy loops that use as much CPU time.
func (r *run) latency(s *server, c *children, size int) (string, error) {
	progress("queries beside updates")
	input, err := r.generate("queries", size)
	if err == nil {
		input, err = packQueries(input, false)
	}
	if err != nil {
		return "", err
	}
	period := r.loadPeriod()
	updates, err := c.updates(s, int(fastest*period.Seconds()))
	if err != nil {
		return "", err
	}
	used := func() time.Duration { return cpuTime(s.process.Process.Pid) + ownCPUTime(strconv.Itoa(os.Getpid())) }
	before := used()
	loaded, err := r.probe(s, input, period, func() error { _, err := r.flood(s, updates, period); return err })
	if err != nil {
		return "", err
	}
	share := min(1, float64(used()-before)/float64(cores*period))
	r.settle(s)
	control, err := r.probe(s, input, period, func() error { burn(share, period); return nil })
	slow, usual := percentile(loaded, 99), percentile(control, 99)
	figure := fmt.Sprintf("\nAt %d queries a second, the 99th percentile is %.2f ms beside the updates, which take %.0f%% of the CPU time, "+
		"and %.2f ms beside busy loops that take as much: a ratio of %.2f, where the goal is at most 2. The medians are %.2f and %.2f ms.\n",
		probesPerSecond, slow, 100*share, usual, slow/usual, percentile(loaded, 50), percentile(control, 50))
	return figure, err
}

// probe returns the milliseconds of the queries that are sent during work.
func (r *run) probe(s *server, input string, period time.Duration, work func() error) (times []float64, err error) {
	failed := make(chan error, 1)
	go func() { failed <- work() }()
	out, err := r.dnsperf(s, input, period, "-v", "-Q", strconv.Itoa(probesPerSecond)).Output()
	if failure := <-failed; failure != nil {
		return nil, failure
	}
	for _, match := range latencyLine.FindAllSubmatch(out, -1) {
		seconds, _ := strconv.ParseFloat(string(match[1]), 64)
		times = append(times, 1000*seconds)
	}
	if err != nil || float64(len(times)) < 0.9*probesPerSecond*period.Seconds() {
		return nil, fmt.Errorf("dnsperf timed only %d queries (%v)", len(times), err) //nolint:errorlint // it may be nil
	}
	return times, nil
}

func burn(share float64, period time.Duration) {
	var burners sync.WaitGroup
	for range cores {
		burners.Go(func() {
			for began := time.Now(); time.Since(began) < period; {
				cycle := time.Now()
				for float64(time.Since(cycle)) < share*float64(burnCycle) {
					continue
				}
				time.Sleep(burnCycle - time.Since(cycle))
			}
		})
	}
	burners.Wait()
}
