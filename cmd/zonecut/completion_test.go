package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func complete(t *testing.T, args ...string) string {
	t.Helper()
	var out, discarded strings.Builder
	if code := run(t.Context(), append([]string{cobra.ShellCompNoDescRequestCmd}, args...), &out, &discarded); code != 0 {
		t.Fatalf("%q exits with %d: %s", args, code, discarded.String())
	}
	return strings.Join(strings.Fields(out.String()), " ")
}

// The last word is cobra's directive: 0 for files, 4 for none, 16 for folders.
func TestCompletionWithoutAServer(t *testing.T) {
	t.Setenv("ZONECUT_STATE", t.TempDir())
	for line, want := range map[string]string{
		"sig":                              "signer :4",
		"changes re":                       "reject :4",
		"check ":                           ":0",
		"check db ":                        ":4",
		"check --str":                      "--strict :4",
		"query @127.0.0.1 +short name DEL": "DELEG DELEGPARAM :4",
		"resolve name dsy":                 "dsync :4",
		"resolve name AX":                  ":4",
		"notify child ":                    "CDS CSYNC :4",
		"signer roll zone ":                "ksk zsk csk :4",
		"keygen -a ED2":                    "ED25519 :4",
		"diff --ds d":                      "delete :4",
		"sync --via notify,":               "notify,update notify,scanner :4",
		"sync --key ":                      ":0",
		"sync --wait ":                     ":4",
		"zone list --token-file ":          ":0",
		"zone list --state ":               ":16",
		"zone export ":                     ":4",
		"keys revoke child ":               "all :4",
	} {
		if got := complete(t, strings.Split(line, " ")...); got != want {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	}
}

func TestNoPlaceholderIsOffered(t *testing.T) {
	t.Setenv("ZONECUT_STATE", t.TempDir())
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		line := strings.Fields(cmd.CommandPath())[1:]
		for _, word := range strings.Fields(cmd.Use)[1:] {
			if word = strings.Trim(word, "[]"); !strings.Contains(word, "|") {
				if got := complete(t, append(line, word)...); got[0] != ':' {
					t.Errorf("completeArgument does not know %s of `%s`, and offers %s", word, cmd.CommandPath(), got)
				}
			}
			line = append(line, word)
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(rootCommand())
}
