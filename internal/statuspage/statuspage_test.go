package statuspage

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/audit"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/parent"
	"github.com/zonecut/zonecut/internal/peering"
	"github.com/zonecut/zonecut/internal/rollover"
	"github.com/zonecut/zonecut/internal/scanner"
	"github.com/zonecut/zonecut/internal/tenure"
	"github.com/zonecut/zonecut/internal/zone"
)

const day = 24 * time.Hour

var now = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

func signed(left time.Duration, signer *live.SigningStatus) *Content {
	return &Content{Ready: true, Names: 1, Inception: now.Add(left - 14*day), Expiration: now.Add(left), Signer: signer}
}

func TestConcerns(t *testing.T) {
	own := func(left time.Duration) *Content {
		return signed(13*day, &live.SigningStatus{Expires: now.Add(left), Refresh: 7 * day})
	}
	copied := func(left time.Duration) *Content {
		return &Content{Ready: left > 0, Names: 1, SOA: zone.SOA{Refresh: 3600, Expire: 864000}, CopyExpires: now.Add(left)}
	}
	group := func(s multisigner.Status) *agent.Status { return &agent.Status{Status: s} }
	sync := func(phase childside.Phase, age time.Duration) *childside.Status {
		return &childside.Status{Phase: phase, Checked: now, OutOfSyncSince: now.Add(-age)}
	}
	held := own(7 * day)
	held.Signer.Waits = []rollover.Wait{{Rollover: rollover.Rollover{Kind: rollover.RollKSK}, Hold: rollover.HoldParent, Keys: []uint16{7}}}
	for name, c := range map[string]struct {
		zone Zone
		want string
	}{
		"due for renewal":     {Zone{Content: own(7 * day)}, ""},
		"overdue":             {Zone{Content: own(3 * day)}, "fault: Signatures expire in 3 days"},
		"signed elsewhere":    {Zone{Content: signed(3*day, nil)}, ""},
		"expired elsewhere":   {Zone{Content: signed(-3*time.Hour, nil)}, "fault: Signatures expired 3 hours ago"},
		"a fresh copy":        {Zone{Content: copied(9 * day)}, ""},
		"a stale copy":        {Zone{Content: copied(4 * day)}, "warning: The copy expires in 4 days"},
		"an expired copy":     {Zone{Content: copied(-time.Hour)}, "fault: The copy expired 60 minutes ago"},
		"a DS to hand in":     {Zone{Content: held}, "decision: The KSK rollover waits for the parent to have the DS of key 7"},
		"parentsync has that": {Zone{Content: held, Sync: sync(childside.Told, time.Hour)}, ""},
		"so has a group":      {Zone{Content: held, Group: group(multisigner.Status{Process: multisigner.Idle})}, ""},
		"told long ago":       {Zone{Sync: sync(childside.Told, 7*time.Hour)}, "warning: The parent has been out of step for 7 hours"},
		"accepted":            {Zone{Sync: sync(childside.Accepted, 9*day)}, ""},
		"moved":               {Zone{Sync: sync(childside.Moved, 0)}, "fault: Someone else has changed the delegation at the parent"},
		"waiting for caches":  {Zone{Group: group(multisigner.Status{Since: now.Add(-day), Waits: []multisigner.Wait{{Until: now}}})}, ""},
		"stuck, with an alarm": {
			Zone{Group: group(multisigner.Status{Process: multisigner.RollKSK, Since: now.Add(-day), Alarms: []string{"x"}})},
			`fault: Multi-signer alarm; warning: The process "KSK or CSK rollover" has taken no step for 24 hours`,
		},
	} {
		var got []string
		for _, concern := range c.zone.concerns(now) {
			got = append(got, fmt.Sprint(concern.Level, ": ", concern.Summary))
		}
		if strings.Join(got, "; ") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func mustRender(t *testing.T, server Server, page Page) string {
	t.Helper()
	server.Now = now
	text, err := render(server, page)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestEveryTextStaysText(t *testing.T) {
	const x = "\"'><x>\u202e\n\x1b{{.}}"
	name, texts := dnsname.MustParse(`\"'><x>\010.example`), []string{x}
	actor := audit.Actor{Channel: x, Who: x, Proof: x}
	summary := parent.Summary{ID: x, Child: name, Actor: actor, Since: now, After: texts}
	backlog := parent.Backlog{
		Held: []parent.HeldChange{{Summary: summary, Reason: x}}, HeldTotal: 9,
		Queued: []parent.QueuedChange{{Summary: summary, State: x, LastError: x, NextAttempt: now}}, QueuedTotal: 9,
	}
	keys := []childkey.Info{{Child: name, Algorithm: x, Fingerprint: x, State: childkey.Known, Method: x, Since: now, Reason: x}}
	verdicts := []audit.Entry{{Time: now, Child: name, Actor: actor, Verdict: x, Reason: x, Before: texts}}
	key := &childside.KeyStatus{Fingerprint: x, Standing: x, Advice: x}
	z := Zone{
		Name:     name,
		Content:  signed(day, &live.SigningStatus{Keys: []live.KeyStatus{{Role: x, DS: x}}, Waits: []rollover.Wait{{Hold: x}}}),
		Children: &Children{StoreFault: x, Backlog: backlog, Keys: keys, Offering: 9, Listed: 1},
		Group: &agent.Status{
			Status:    multisigner.Status{Process: x, Plan: x, Leader: name, Since: now, Waits: []multisigner.Wait{{For: x}}, Advice: texts, Alarms: texts},
			Agreement: peering.Agreement{Transport: x}, Parent: x,
			Providers: []agent.Provider{{Identity: name, Link: &peering.Peer{State: x, Problem: x, LastContact: now}}},
		},
		Sync: &childside.Status{
			Parent: x, Phase: childside.Moved, Reason: x, Changes: texts, Notes: texts, Checked: now, Next: now, OutOfSyncSince: now,
			Key: key, NextKey: key, Reports: []childside.Report{{Type: x, Meaning: x, From: x}},
		},
	}
	z.Content.FileFault = x
	scan := &scanner.Status{Child: name, Schedule: x, Looks: []scanner.Look{{Result: x, Reason: x, Servers: []scanner.Sighting{{Server: x, Problem: x, Records: texts}}}}}
	foreign := regexp.MustCompile(`<x|[^ -~]`)
	for _, page := range []Page{
		Overview{[]Zone{z}, verdicts},
		ZoneDetail{z, verdicts},
		Child{
			Zone: name, Name: name, Hosted: true, Delegated: true, Records: texts, History: tenure.Record{Since: now, Cause: x, DSRemoved: now},
			TakesUpdates: true, Keys: keys, Scan: scan, Held: backlog.Held, Queued: backlog.Queued, Verdicts: verdicts,
		},
		Child{Unreadable: x},
		Search{Query: x, Zones: []dnsname.Name{name}, Children: []dnsname.Name{name}, Partial: true, Undelegated: name, Faults: texts},
		Trail{Child: name, Verdicts: verdicts, Older: x},
		Failure{Status: 400, Text: x},
	} {
		text := strings.TrimSuffix(mustRender(t, Server{Host: x, StateDir: x, Leaderless: true, StoreFailures: 1}, page), "\n")
		if found := foreign.FindString(text); found != "" || !strings.Contains(text, `&lt;x&gt;\226\128\174\010\027`) {
			t.Errorf("%T has %q in\n%s", page, found, text)
		}
	}
}

func TestLongListsAreCutAndCounted(t *testing.T) {
	var page Overview
	for i := range 1000 {
		backlog := parent.Backlog{Held: make([]parent.HeldChange, OverviewItems), HeldTotal: 100}
		page.Zones = append(page.Zones, Zone{Name: dnsname.MustParse(fmt.Sprint("z", i)), Children: &Children{Backlog: backlog}})
	}
	page.Zones[999].Content = &Content{}
	text := mustRender(t, Server{}, page)
	for _, want := range []string{"1 problem, 100,000 decisions waiting", "And 99,995 more", "And 950 more", `<tbody>\s*<tr>\s*<th[^>]*><a [^>]*>z999\.`} {
		if !regexp.MustCompile(want).MatchString(text) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
	if text := mustRender(t, Server{}, Overview{}); !strings.Contains(text, "Nothing needs attention") || !strings.Contains(text, "No zone of this state folder") {
		t.Errorf("the empty page is\n%s", text)
	}
}

func TestAShellPassesEveryNameOn(t *testing.T) {
	var names, words []string
	for octet := range 256 {
		name := dnsname.MustParse(fmt.Sprintf(`\%03[1]da\%03[1]d.example`, octet))
		names, words = append(names, name.String()), append(words, nameWord(name))
	}
	out, err := exec.Command("sh", "-c", `printf '%s\n' `+strings.Join(words, " ")).Output()
	var got []string
	for word := range strings.FieldsSeq(string(out)) {
		if got = append(got, dnsname.MustParse(word).String()); word[0] == '-' {
			t.Errorf("%s would be a flag", word)
		}
	}
	if err != nil || !slices.Equal(got, names) {
		t.Errorf("%v: %q", err, got)
	}
}
