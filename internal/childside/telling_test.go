package childside

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/memdns"
)

const receiverAddr = "127.0.0.9"

// sent returns the messages to the receiver since the last call, and nil for each that found it down.
func (w *world) sent() (messages []*dns.Msg) {
	for _, packet := range w.net.Drain() {
		if packet.To.String() == receiverAddr {
			messages = append(messages, packet.Query)
		}
	}
	return messages
}

// wantRetries follows a message that has just got no reply.
func (w *world) wantRetries() {
	w.t.Helper()
	for _, pause := range []time.Duration{5 * time.Second, 10 * time.Second, 20 * time.Second, 40 * time.Second, 80 * time.Second, w.Interval} {
		w.sent()
		w.after(pause-time.Second, Failing, "got no reply", 0)
		early := len(w.sent())
		w.after(time.Second, Failing, "got no reply", 0)
		if due := len(w.sent()); early != 0 || due == 0 {
			w.t.Fatalf("%d tries within a pause of %s, and %d at its end", early, pause, due)
		}
	}
}

func TestUnansweredUpdateIsRetriedFiveTimesAndThenRests(t *testing.T) {
	w := synced(t)
	w.net.Serve(receiverAddr, nil)
	w.plain(two, "127.0.1.1", "127.0.1.2")
	w.after(0, Failing, "the UPDATE got no reply", 0)
	w.wantRetries()
}

// notifying is a child whose CDS leaves out one of the parent's DS records, at both of its servers.
func notifying(t *testing.T, agent string) *world {
	t.Helper()
	w := newWorld(t)
	w.Ways, w.Agent = []Way{ByNotify}, dnsname.MustParse(agent)
	before := memdns.Signed(t, "c.example.", two, memdns.Signing{})
	ds := before.DS()[0]
	w.parent(twoCut+before.DSLine()+"c DS 1 13 2 "+someDigest+"\n_dsync DSYNC CDS NOTIFY 53 u", parent1, parent2, parent3)
	w.zone(before, "127.0.1.1", "127.0.1.2")
	after := memdns.Signed(t, "c.example.", two+fmt.Sprintf(`@ CDS \# %d %x`, len(ds), string(ds)), memdns.Signing{Key: before.Key})
	w.zone(after, "127.0.1.1")
	w.after(0, Waiting, "b.c.example. (127.0.1.2) does not show", 0)
	if early := w.sent(); len(early) > 0 {
		t.Fatalf("sent before every server has the CDS: %v", early)
	}
	w.zone(after, "127.0.1.2")
	return w
}

func TestNotifyWaitsForEveryServerAndNamesOneChild(t *testing.T) {
	for agent, options := range map[string]int{"errors.a.c.example.": 1, "errors.c.example.": 0} {
		w := notifying(t, agent)
		w.after(0, Told, "has been notified", 0)
		sent := w.sent()
		if len(sent) != 1 {
			t.Fatalf("sent %v", sent)
		}
		message, question := sent[0], dns.Question{Name: "c.example.", Qtype: dns.TypeCDS, Qclass: dns.ClassINET}
		if message.Opcode != dns.OpcodeNotify || !message.Authoritative || message.Response || len(message.Answer) > 0 ||
			!slices.Equal(message.Question, []dns.Question{question}) || len(message.IsEdns0().Option) != options {
			t.Errorf("with the agent %s:\n%s", agent, message)
		}
	}
}

func TestUnansweredNotifyIsSentAgain(t *testing.T) {
	w := notifying(t, ".")
	w.net.Serve(receiverAddr, nil)
	w.after(0, Failing, "the NOTIFY got no reply", 0)
	w.wantRetries()
}
