package main

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/zonecut/zonecut/internal/admin"
	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/childside"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/drift"
)

// completionPatience bounds how long the tab key waits for a server.
const completionPatience = 2 * time.Second

const noFiles = cobra.ShellCompDirectiveNoFileComp

// addCompletion completes each command's arguments by the words of its usage
// line, and its flags by their names and types.
func addCompletion(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		addCompletion(sub)
	}
	if !cmd.HasSubCommands() {
		cmd.ValidArgsFunction = completeArgument
	}
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, flagCompletion(flag)) // one that the command has set stays
		})
	}
}

func flagCompletion(flag *pflag.Flag) cobra.CompletionFunc {
	switch flag.Name {
	case "state", "dir":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case "algorithm":
		return oneOf(dnskey.Algorithms())
	case "ds":
		return oneOf(drift.DSSources)
	case "deleg":
		return oneOf([]string{"from_ns", "none"})
	case "via":
		return someOf(childside.Ways)
	case "zone":
		return func(cmd *cobra.Command, _ []string, start string) ([]cobra.Completion, cobra.ShellCompDirective) {
			return serverWords(cmd, admin.ParentZones, start), noFiles
		}
	}
	if placeholder, _ := pflag.UnquoteUsage(flag); placeholder == "file" || strings.HasSuffix(flag.Name, "file") {
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	}
	return cobra.NoFileCompletions
}

// starting returns the choices that start as a text does. Shells heed case, so one in lower case gets them so.
func starting[T any](start string, choices []T) (words []cobra.Completion) {
	for _, choice := range choices {
		if word := fmt.Sprint(choice); strings.HasPrefix(word, start) {
			words = append(words, word)
		} else if word = strings.ToLower(word); strings.HasPrefix(word, start) {
			words = append(words, word)
		}
	}
	return words
}

func oneOf[T any](choices []T) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, start string) ([]cobra.Completion, cobra.ShellCompDirective) {
		return starting(start, choices), noFiles
	}
}

// someOf completes a list with commas.
func someOf[T any](choices []T) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, start string) (words []cobra.Completion, _ cobra.ShellCompDirective) {
		given := start[:strings.LastIndexByte(start, ',')+1]
		for _, word := range starting(start[len(given):], choices) {
			if !slices.Contains(strings.Split(given, ","), word) {
				words = append(words, given+word)
			}
		}
		return words, noFiles
	}
}

// zoneKinds says which zones each group of commands is about.
var zoneKinds = map[string]admin.WordKind{"zone": admin.LiveZones, "signer": admin.SignedZones, "hsync": admin.AgentZones, "parent": admin.SyncedZones}

func completeArgument(cmd *cobra.Command, args []string, start string) (words []cobra.Completion, _ cobra.ShellCompDirective) {
	usage := strings.Fields(strings.NewReplacer("[@SERVER]", "", "[", "", "]", "").Replace(cmd.Use))[1:]
	args = slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return strings.IndexAny(arg, "@+") == 0 }) // as dig has them
	if len(args) >= len(usage) {
		return nil, noFiles
	}
	for word := range strings.SplitSeq(usage[len(args)], "|") {
		switch word {
		case "FILE":
			return nil, cobra.ShellCompDirectiveDefault
		case "NAME":
		case "TYPE":
			words = starting(start, recordTypes(cmd))
		case "ZONE":
			words = serverWords(cmd, zoneKinds[cmd.Parent().Name()], start)
		case "CHILD":
			words = serverWords(cmd, admin.Children, start)
		case "ID":
			words = serverWords(cmd, map[string]admin.WordKind{"approve": admin.HeldChanges, "reject": admin.WaitingChanges}[cmd.Name()], start)
		case "TAG":
			if cmd.Parent().Name() == "signer" {
				words = signerTags(cmd, args[0], start)
			}
		case "FINGERPRINT":
			// That of a key to trust must come from the child's operator, not from whoever offered it.
			if cmd.Name() != "trust" {
				words = fingerprints(cmd, args[0], start)
			}
		default:
			words = append(words, starting(start, []string{word})...)
		}
	}
	return words, noFiles
}

func recordTypes(cmd *cobra.Command) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(dns.StringToType)), func(name string) bool {
		return slices.Contains([]string{"None", "Reserved", "OPT", "TSIG", "TKEY", "IXFR"}, name) || name == "AXFR" && cmd.Name() != "query"
	})
}

// askQuietly returns the reply of the server that the command line names so
// far, or nothing: a failure has no place at a prompt.
func askQuietly[T any](cmd *cobra.Command, route admin.Route, query ...string) []T {
	value := func(name string) string {
		text, _ := cmd.Flags().GetString(name)
		return text
	}
	if cmd.Flags().Lookup("token-file") == nil { // the command has no server
		return nil
	}
	client, err := (&adminFlags{state: value("state"), url: value("url"), tokenFile: value("token-file"), caFile: value("ca-file")}).client()
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionPatience)
	defer cancel()
	reply, _ := admin.Call[[]T](ctx, client, route, call{query: query}.values(), nil)
	return reply
}

var plainWord = regexp.MustCompile(`^(\.|\w[\w.-]*)$`)

// offer adds a word from a server, unless a shell could read something into it.
func offer(words []cobra.Completion, start, word, about string) []cobra.Completion {
	switch {
	case !plainWord.MatchString(word) || !strings.HasPrefix(word, start):
		return words
	case plainWord.MatchString(about):
		return append(words, cobra.CompletionWithDesc(word, about))
	}
	return append(words, word)
}

func serverWords(cmd *cobra.Command, kind admin.WordKind, start string) (words []cobra.Completion) {
	for _, word := range askQuietly[admin.Word](cmd, admin.ListWords, "kind", string(kind), "start", start) {
		words = offer(words, start, word.Text, word.About)
	}
	return words
}

func signerTags(cmd *cobra.Command, zone, start string) (words []cobra.Completion) {
	for _, info := range askQuietly[admin.SignerInfo](cmd, admin.ShowSigner, "zone", zone) {
		for _, key := range info.Keys {
			words = offer(words, start, fmt.Sprint(key.Tag), string(key.Role))
		}
	}
	return words
}

func fingerprints(cmd *cobra.Command, child, start string) (words []cobra.Completion) {
	if child == "" { // which would list the keys of all
		return nil
	}
	for _, key := range askQuietly[childkey.Info](cmd, admin.ListKeys, "child", child) {
		words = offer(words, start, key.Fingerprint, string(key.State))
	}
	return words
}
