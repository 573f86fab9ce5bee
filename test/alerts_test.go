package test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/testbed"
)

// fleetAlerts is the group whose metrics only a replica exports. TestFleetMonitoring checks it.
const fleetAlerts = "zonecut-fleet"

type alertRule struct {
	Alert, Expr string
	Annotations map[string]string
}

// alertRules reads the rules of deploy/alerts.yml, by group.
func alertRules(t *testing.T) map[string][]alertRule {
	t.Helper()
	var file struct {
		Groups []struct {
			Name  string
			Rules []alertRule
		}
	}
	text, err := os.ReadFile(filepath.Join(testbed.Root(t), "deploy", "alerts.yml"))
	if err == nil {
		err = yaml.Unmarshal(text, &file)
	}
	if err != nil || len(file.Groups) == 0 {
		t.Fatalf("%d groups: %v", len(file.Groups), err)
	}
	groups := map[string][]alertRule{}
	for _, group := range file.Groups {
		groups[group.Name] = group.Rules
	}
	return groups
}

var (
	promSelector = regexp.MustCompile(`(?m)(?:^|[ (])(coredns_\w+)(?:\{(.*?)\})?(?:$|[ )\[])`)
	promMatcher  = regexp.MustCompile(`(\w+)(=~|!=|=)"([^"]*)"`)
	promGrouping = regexp.MustCompile(`(?:by|on) \((.*?)\)`)
	promLabelUse = regexp.MustCompile(`\$labels\.(\w+)`)
)

// exported has the values that were seen, by metric and label.
type exported map[string]map[string][]string

func scrapeAll(t *testing.T, addrs []string) exported {
	seen := exported{}
	for _, addr := range addrs {
		_, body := testbed.Get(t, addr, "/metrics")
		for line := range strings.Lines(body) {
			name := line[:strings.IndexAny(line+" ", "{ ")]
			if seen[name] == nil {
				seen[name] = map[string][]string{"instance": nil, "job": nil} // which Prometheus adds
			}
			for _, label := range promMatcher.FindAllStringSubmatch(line, -1) {
				seen[name][label[1]] = append(seen[name][label[1]], label[3])
			}
		}
	}
	return seen
}

// check returns what a rule names that is not exported.
func (e exported) check(rule alertRule) error {
	selectors := promSelector.FindAllStringSubmatch(rule.Expr, -1)
	if len(selectors) == 0 || len(selectors) != strings.Count(rule.Expr, "coredns_") {
		return fmt.Errorf("this test cannot read %s", rule.Expr)
	}
	var everywhere []string
	for _, grouping := range promGrouping.FindAllStringSubmatch(rule.Expr, -1) {
		everywhere = append(everywhere, strings.Split(grouping[1], ", ")...)
	}
	for i, selector := range selectors {
		labels, needed := e[selector[1]], slices.Clone(everywhere)
		if labels == nil {
			return fmt.Errorf("no server exports %s", selector[1])
		}
		if i == 0 { // the one that the alert takes its labels from
			for _, use := range promLabelUse.FindAllStringSubmatch(fmt.Sprint(rule.Annotations), -1) {
				needed = append(needed, use[1])
			}
		}
		for _, matcher := range promMatcher.FindAllStringSubmatch(selector[2], -1) {
			needed = append(needed, matcher[1])
			for value := range strings.SplitSeq(matcher[3], "|") {
				// A zone is in one phase at a time.
				isPhase := matcher[1] == "phase" && slices.Contains(childside.Phases, childside.Phase(value))
				if value != "" && !isPhase && !slices.Contains(labels[matcher[1]], value) {
					return fmt.Errorf("%s has no %s=%q", selector[1], matcher[1], value)
				}
			}
		}
		for _, label := range needed {
			if _, found := labels[label]; !found {
				return fmt.Errorf("%s has no label %s", selector[1], label)
			}
		}
	}
	return nil
}

// wantExported waits until the servers export each metric, label and value that the rules name.
func wantExported(t *testing.T, rules []alertRule, metrics ...string) {
	t.Helper()
	manual, err := os.ReadFile(filepath.Join(testbed.Root(t), "docs", "monitoring.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, rule := range rules {
		if !strings.Contains(string(manual), "`"+rule.Alert+"`") {
			t.Errorf("docs/monitoring.md lacks %s", rule.Alert)
		}
	}
	testbed.Eventually(t, func() error {
		seen := scrapeAll(t, metrics)
		for _, rule := range rules {
			if err := seen.check(rule); err != nil {
				return fmt.Errorf("%s: %w", rule.Alert, err)
			}
		}
		return nil
	})
}

func (s *troubled) testAlertRules(t *testing.T) {
	groups := alertRules(t)
	delete(groups, fleetAlerts)
	wantExported(t, slices.Concat(slices.Collect(maps.Values(groups))...), s.metrics, s.agent.metrics)

	seen := scrapeAll(t, []string{s.metrics})
	for _, wrong := range []alertRule{
		{Expr: "coredns_zonecut_held_change > 0"},
		{Expr: `coredns_zonecut_queued_changes{stage="waiting"} > 0`},
		{Expr: `coredns_parentsync_phase{phase=~"moved|stuck"} == 1`},
		{Expr: "sum by (child) (coredns_zonecut_held_changes)"},
		{Expr: "coredns_zonecut_held_changes", Annotations: map[string]string{"summary": "{{ $labels.child }}"}},
	} {
		if seen.check(wrong) == nil {
			t.Errorf("the check passes %+v", wrong)
		}
	}
}
