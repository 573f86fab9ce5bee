package main

import (
	"fmt"

	"github.com/miekg/dns"
)

// signing is what was measured of one server with the signed zone.
type signing struct {
	name       string
	load, peak float64
	// change has the milliseconds of single changes, and perSecond the rate under load.
	change    []float64
	perSecond float64
}

// sign measures signing and updates, on both cores. With load, it also measures them in bulk.
func (r *run) sign(size int, zone string, load bool) error {
	c, err := newChildren(r.dir)
	if err != nil {
		return err
	}
	names := []string{zonecut, knot}
	if load { // BIND's part is the updates
		names = append(names, bind)
	}
	var all []signing
	var notes string
	for _, name := range r.chosen(names...) {
		s, err := r.prepare(name, setup{zone: zone, keys: c.dir})
		if err != nil {
			return err
		}
		measured, err := r.signAt(s, c, load)
		if all = append(all, measured); err == nil && name == zonecut {
			notes, err = r.moreOfZonecut(s, c, size, load)
		}
		if s.stop(); err != nil {
			return err
		}
	}
	r.reportSigning(size, all, notes)
	return nil
}

func (r *run) signAt(s *server, c *children, load bool) (measured signing, err error) {
	if err := r.start(s, false); err != nil {
		return measured, err
	}
	r.settle(s)
	measured.name, measured.load = s.name, s.took.Seconds()
	_, measured.peak = s.memory()
	progress("updates at %s", s.name)
	if measured.change, err = r.oneByOne(s, c); err != nil || !load {
		return measured, err
	}
	updates, err := c.updates(s, int(fastest*r.loadPeriod().Seconds()))
	if err == nil {
		measured.perSecond, err = r.flood(s, updates, r.loadPeriod())
	}
	return measured, err
}

func (r *run) moreOfZonecut(s *server, c *children, size int, load bool) (notes string, err error) {
	if load {
		if notes, err = r.latency(s, c, size); err != nil {
			return "", err
		}
	}
	before, err := apexSignature(s)
	if s.stop(); err == nil {
		err = r.start(s, false)
	}
	if err != nil {
		return "", err
	}
	r.settle(s)
	after, err := apexSignature(s)
	outcome := "and signs nothing again"
	if after != before {
		outcome = "but the zone has changed"
	}
	return notes + fmt.Sprintf("\nAfter a kill, zonecut answers again in %.1f s, %s.\n", s.took.Seconds(), outcome), err
}

// apexSignature stands for all of them, since any new one raises the serial.
func apexSignature(s *server) (string, error) {
	reply, _, err := (&dns.Client{Timeout: replyWithin}).Exchange(new(dns.Msg).SetQuestion(origin, dns.TypeSOA).SetEdns0(1232, true), s.addr)
	if err != nil {
		return "", err
	}
	return fmt.Sprint(reply.Answer), nil
}

func (r *run) reportSigning(size int, all []signing, notes string) {
	loads, peaks, changes, rates := figures{}, figures{}, figures{}, figures{}
	fmt.Printf("\n## %d delegations, signed, two cores\n\n", size)
	fmt.Println("| Server | Load and sign | Peak | One change, median | 99th percentile | Changes a second |\n|---|---|---|---|---|---|")
	for _, m := range all {
		loads[m.name], peaks[m.name], changes[m.name], rates[m.name] = m.load, m.peak, percentile(m.change, 50), m.perSecond
		load, rate := fmt.Sprintf("%.1f s", m.load), ""
		if m.name == bind {
			load = "signed beforehand"
		}
		if m.perSecond > 0 {
			rate = fmt.Sprintf("%.0f", m.perSecond)
		}
		fmt.Printf("| %s | %s | %.0f MB | %.2f ms | %.2f ms | %s |\n", m.name, load, m.peak, changes[m.name], percentile(m.change, 99), rate)
	}
	goalHeader()
	loads.compare("Time to load and sign", zonecut, knot, atMost(1))
	peaks.compare("Memory to load and sign", zonecut, knot, atMost(1))
	rates.compare("Changes a second", zonecut, bind, atLeast(3))
	changes.compare("Time of one change", zonecut, bind, atMost(1))
	if r.smallest == 0 {
		r.smallest = changes[zonecut]
	} else {
		figures{"this size": changes[zonecut], "the smallest": r.smallest}.compare("Time of one change", "this size", "the smallest", atMost(flat))
	}
	fmt.Print(notes)
}

// flat is how much longer a change may take in a larger zone.
const flat = 1.25
