package scanner

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
	"github.com/zonecut/zonecut/internal/ratelimit"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

func (w *world) wantLooks(child dnsname.Name, want int) {
	w.t.Helper()
	if got := w.count(child); got != want {
		w.t.Fatalf("%d looks at %s, want %d", got, child, want)
	}
}

// crowd delegates many children to server 9, which serves them.
func (w *world) crowd(count int) []dnsname.Name {
	var names []dnsname.Name
	var zones []*memdns.Zone
	for n := range count {
		child := dnsname.MustParse(fmt.Sprintf("a%d.example.", n))
		w.delegate(child, 9)
		names, zones = append(names, child), append(zones, w.zones[child])
	}
	w.Serve("127.0.0.9", memdns.Authority(zones...))
	return names
}

func TestScheduleSurvivesRestartsAndFollowsTheInterval(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.asking(0, 1, 2)
		w.start()
		w.want(Unchanged, "asks for", 1)
		if packets := w.Drain(); len(packets) != 3 {
			w.t.Errorf("%d queries, where one server's confirmation is enough", len(packets))
		}
		w.pass(5 * time.Minute)
		w.start()
		w.wantLooks(kid, 1)
		w.pass(5 * time.Minute)
		w.wantLooks(kid, 2)

		w.config.Interval = time.Minute
		w.start()
		w.pass(time.Minute)
		w.wantLooks(kid, 3)
		w.config.Interval = 0
		w.start()
		w.pass(11 * time.Minute)
		w.wantLooks(kid, 3)
	})
}

func TestChildrenComeAndGo(t *testing.T) {
	inWorld(t, func(w *world) {
		w.start()
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.pass(10 * time.Second)
		w.want(Applied, "+kid.example.", 2)
		w.mu.Lock()
		delete(w.delegations, kid)
		w.mu.Unlock()
		w.pass(11 * time.Minute)
		due, _, _ := w.ledger.due("", time.Now().Add(time.Hour), 1)
		if _, found, _ := w.ledger.load(kid); found || len(due) > 0 {
			w.t.Error("a child that has gone is remembered")
		}
	})
}

func TestASilentServerIsRetriedBeforeItIsLeftOut(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.asking(1, 1)
		w.mute(2)
		w.start()
		for range 5 { // no number of notifications shortens the wait
			w.pass(30 * time.Second)
			w.want(Waiting, "no answer from ns2", 1)
			w.notify(kid, "")
		}
		w.pass(10 * time.Second)
		w.start()
		w.want(Waiting, "", 1)
		w.pass(90 * time.Second)
		w.want(Applied, "", 2)
	})
}

func TestAServerThatComesBackHasItsSay(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.asking(1, 1)
		w.start()
		w.pass(2 * time.Minute)
		w.want(Waiting, "", 1)
		w.asking(0, 2)
		w.pass(90 * time.Second)
		w.want(Inconsistent, "same keys", 1)
		w.mute(2) // the wait starts anew
		w.pass(3 * time.Minute)
		w.want(Waiting, "", 1)
		w.asking(1, 2)
		w.pass(3 * time.Minute)
		w.want(Applied, "", 2)
	})
}

func TestAServerThatAnswersInPartIsNotLeftOut(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.asking(1, 1)
		w.Serve("127.0.0.2", memdns.Authority(w.zones[kid]).Edited(func(reply *dns.Msg) {
			if reply.Question[0].Qtype == dns.TypeCDNSKEY {
				reply.Rcode = dns.RcodeServerFailure
			}
		}))
		w.start()
		w.pass(9 * time.Minute)
		w.want(Inconsistent, "only some", 1)
	})
}

func TestNoAnswerNeverPasses(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.mute(1)
		w.start()
		w.pass(9 * time.Minute)
		w.want(Unreachable, "none of", 1)
		w.wantLooks(kid, 1)
	})
}

func TestAnAddressOutOfReachIsWaitedForOnlyIfItsServerHasNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		guarded := zone.NewRRset(zone.Of(dns.TypeAAAA), 300, wire.Rdata(strings.Repeat("\x00", 15)+"\x01"))
		w.delegate(kid, 1)
		w.set(w.held().With(dnsname.MustParse("ns1.kid.example."), guarded))
		w.asking(1, 1)
		w.start()
		w.want(Applied, "", 2)

		w.delegate(kid, 1, 2)
		second := dnsname.MustParse("ns2.kid.example.")
		w.set(w.held().WithoutGlue(second).With(second, guarded))
		w.notify(kid, "")
		w.pass(time.Second)
		w.want(Waiting, "::1", 1)
	})
}

func TestAChangedDelegationIsScannedAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.asking(2, 2)
		w.beforeSubmit = func() { w.delegate(kid, 2) }
		w.start()
		w.want(Applied, "", 3)
	})
}

func TestAReplayIsRefusedAfterARestart(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1)
		old := memdns.Signed(w.t, kid.String(), "@ CDS 0 0 0 00", memdns.Signing{Key: w.zones[kid].Key})
		w.pass(time.Minute)
		w.asking(1, 1)
		w.start()
		w.Serve("127.0.0.1", memdns.Authority(old))
		w.start()
		w.pass(10 * time.Minute)
		w.want(Refused, "not newer", 2)
	})
}

func TestChildrenThatNotifyAreScannedLessOften(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1)
		w.asking(0, 1)
		w.start()
		w.notify(kid, "") // one that finds nothing new does not count
		w.pass(10 * time.Minute)
		w.wantLooks(kid, 3)
		w.asking(1, 1)
		w.notify(kid, "")
		w.pass(0)
		w.want(Applied, "", 2)
		w.asking(2, 1)
		w.pass(29 * time.Minute)
		w.wantLooks(kid, 4)
		w.pass(2 * time.Minute) // a change that came without one
		w.want(Applied, "", 3)
		w.pass(10 * time.Minute)
		w.wantLooks(kid, 6)
	})
}

func TestANotificationAheadOfASecondaryIsFollowedUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Interval = 0
		w.delegate(kid, 1, 2)
		w.asking(0, 1)
		w.asking(1, 2)
		w.start()
		w.notify(kid, "")
		w.pass(time.Second)
		w.want(Inconsistent, "", 1)
		w.asking(1, 1)
		w.pass(61 * time.Second)
		w.want(Applied, "", 2)
	})
}

func TestTheWaitingPeriod(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Bootstrap, w.config.Watch, w.config.Pause = []Method{AtApex}, 6*time.Minute, 5*time.Minute
		w.delegate(kid, 1, 2)
		w.set(w.held().With(kid, zone.RRset{Kind: zone.Of(dns.TypeDS)}))
		w.asking(0, 1, 2)
		w.dsRemoved = time.Now()
		w.start()
		w.want(Refused, "operator removed", 0)
		w.pass(15 * time.Minute)
		w.want(Waiting, "first DS", 0)
		w.asking(1, 1, 2) // another set starts anew
		w.pass(5 * time.Minute)
		w.want(Waiting, "first DS", 0)
		w.mute(2) // and so does a gap
		w.pass(90 * time.Second)
		w.want(Refused, "every server", 0)
		w.asking(1, 2)
		w.pass(6 * time.Minute)
		w.want(Waiting, "first DS", 0)
		w.start()
		w.pass(2 * time.Minute)
		w.want(Applied, "", 2)
	})
}

func TestNoBootstrapWithoutAMethod(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Bootstrap = []Method{Manual}
		w.delegate(kid, 1)
		w.set(w.held().With(kid, zone.RRset{Kind: zone.Of(dns.TypeDS)}))
		w.asking(0, 1)
		w.start()
		if _, err := w.Scan(w.t.Context(), kid); err != nil {
			w.t.Fatal(err)
		}
		w.want(Refused, "gives no child its first", 0)
	})
}

func TestABusyServerIsSparedAndDelaysNoOther(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.ServerRate = ratelimit.Rate{Count: 2, Per: time.Second}
		crowd := w.crowd(40)
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.start()
		w.want(Applied, "", 2)
		looked := func() (sum int) {
			for _, child := range crowd {
				sum += w.count(child)
			}
			return sum
		}
		if w.pass(9 * time.Second); looked() > 2+2*10 {
			w.t.Errorf("%d children in 10 seconds", looked())
		}
		if w.pass(15 * time.Second); looked() != len(crowd) {
			w.t.Errorf("only %d children were scanned", looked())
		}
	})
}

func TestUnchangedChildrenShareWrites(t *testing.T) {
	inWorld(t, func(w *world) {
		crowd := w.crowd(100)
		w.start()
		w.pass(time.Minute)
		for _, child := range crowd {
			w.wantLooks(child, 1)
		}
		if writes := w.writes.Load(); writes > 4 {
			w.t.Errorf("%d transactions for %d children", writes, len(crowd))
		}
	})
}

func TestDeadChildrenDoNotDelayANotification(t *testing.T) {
	inWorld(t, func(w *world) {
		w.crowd(20)
		w.mute(9)
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.start()
		w.wantLooks(kid, 0) // every scheduled worker waits for a dead server
		w.notify(kid, "")
		w.pass(0)
		w.want(Applied, "", 2)
	})
}

func TestDeadChildrenLeaveWorkersForTheOthers(t *testing.T) {
	inWorld(t, func(w *world) {
		dead := w.crowd(60)
		w.mute(9)
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.start()
		w.pass(20 * time.Second) // the first few show that their server is dead
		w.want(Applied, "", 2)
		w.pass(9 * time.Minute)
		for _, child := range dead {
			w.wantLooks(child, 1)
		}
	})
}

func TestAShortOutagePutsNobodyOffForLong(t *testing.T) {
	inWorld(t, func(w *world) {
		crowd := w.crowd(100)
		w.mute(9)
		w.start()
		w.pass(20 * time.Second)
		w.Serve("127.0.0.9", memdns.Authority(slices.Collect(maps.Values(w.zones))...))
		w.pass(90 * time.Second)
		for _, child := range crowd {
			w.wantLooks(child, 1)
		}
	})
}

func TestNotificationsAreCoalescedLimitedAndAcknowledged(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Interval, w.config.ChildRate = 0, ratelimit.Rate{Count: 2, Per: 2 * time.Minute}
		w.config.SourceRate = ratelimit.Rate{Count: 5, Per: time.Hour}
		w.delegate(kid, 1)
		w.mute(1)
		w.start()
		expect := func(want Reception) {
			w.t.Helper()
			reply, got := w.notify(kid, "errors.ns1.kid.example.")
			if got != want || reply.Rcode != dns.RcodeSuccess || !reply.Response || strings.Contains(reply.String(), "errors.ns1") {
				w.t.Fatalf("%s, want %s:\n%s", got, want, reply)
			}
			if limit := map[Reception]string{ChildLimited: "2 in 2m0s (the parent's option child_rate)", SourceLimited: "option source_rate"}[want]; !strings.Contains(reply.String(), limit) {
				w.t.Errorf("the reply does not name %s:\n%s", limit, reply)
			}
			w.pass(0)
		}
		expect(Accepted)
		expect(Accepted) // the look under way may miss what this one is about
		expect(Coalesced)
		w.asking(0, 1)
		w.pass(30 * time.Second)
		w.wantLooks(kid, 2)
		w.asking(1, 1)
		expect(ChildLimited)
		expect(ChildLimited)
		expect(SourceLimited)
		w.wantLooks(kid, 2)
		w.pass(31 * time.Second)
		w.want(Applied, "", 2)
		if w.stop(); !slices.Contains(w.reported, "_er.59.kid.example.15._er.errors.ns1.kid.example.") {
			w.t.Errorf("reports: %v", w.reported)
		}
	})
}

func TestANotificationAboutTwoChildrenIsDiscarded(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Interval = 0
		w.delegate(kid, 1)
		w.asking(0, 1)
		w.start()
		own := dns.Question{Name: kid.String(), Qtype: dns.TypeCDS, Qclass: dns.ClassINET}
		other := dns.Question{Name: "other.example.", Qtype: dns.TypeCDS, Qclass: dns.ClassINET}
		for _, message := range []*dns.Msg{
			{Question: []dns.Question{own, other}},
			{Question: []dns.Question{own}, Answer: []dns.RR{wire.Opaque(other.Name, dns.TypeCDS, 0, "")}},
		} {
			message.Opcode = dns.OpcodeNotify
			if reply, got := w.Notify(w.t.Context(), message, sender, false); reply != nil || got != Discarded {
				w.t.Errorf("%s, and the reply %v", got, reply)
			}
		}
		w.pass(time.Minute)
		w.wantLooks(kid, 0)
	})
}

func TestAWaitingNotificationSurvivesARestart(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Interval, w.config.Queue, w.config.Concurrency = 0, 1, 1
		dead := w.crowd(2)
		w.mute(9)
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.start()
		w.notify(dead[0], "")
		w.pass(0)
		w.notify(kid, "")
		if reply, got := w.notify(dead[1], "errors.test."); got != QueueFull || !strings.Contains(reply.String(), "option queue") {
			w.t.Errorf("%s past the queue's end", got)
		}
		w.start()
		w.pass(time.Minute)
		w.want(Applied, "", 2)
	})
}

func TestANotificationLeftInOneTermHidesNoneInTheNext(t *testing.T) {
	inWorld(t, func(w *world) {
		w.config.Interval = 0
		w.delegate(kid, 1)
		w.asking(1, 1)
		w.start()
		unlock, _ := w.ledger.tryLock(kid) // as by a look that is under way
		w.notify(kid, "")
		w.pass(0)
		w.stop()
		unlock()

		ctx, cancel := context.WithCancel(w.t.Context())
		var running sync.WaitGroup
		running.Go(func() { w.Run(ctx) })
		w.stop = func() { cancel(); running.Wait() }
		w.notify(kid, "")
		w.pass(time.Minute)
		w.want(Applied, "", 2)
	})
}

func TestReportsGoOnlyBelowTheDelegationsServers(t *testing.T) {
	inWorld(t, func(w *world) {
		w.delegate(kid, 1, 2)
		w.asking(0, 1)
		w.asking(1, 2)
		w.start()
		long := strings.Repeat(strings.Repeat("x", 57)+".", 4) + "ns1.kid.example."
		for _, agent := range []string{"victim.test.", "kid.example.", "xns1.kid.example.", "ns3.kid.example.", long, "NS2.kid.example."} {
			w.notify(kid, agent)
			w.pass(time.Second)
		}
		if w.stop(); !slices.Equal(w.reported, []string{"_er.59.kid.example.0._er.ns2.kid.example."}) {
			w.t.Errorf("reports: %v", w.reported)
		}
	})
}
