package livezone

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/host"
	"github.com/zonecut/zonecut/internal/live"
	"github.com/zonecut/zonecut/internal/xfr"
)

// noFile stands for the zone file of a secondary.
const noFile = "-"

const peerUsage = "ADDRESS... [key NAME] [algorithm NAME] [source ADDRESS]"

// transferSetup is what a directive says about transfers.
type transferSetup struct {
	upstream xfr.Upstream
	// ownNotify is set when secondaries, who may be none, take the place of those of `transfer`.
	ownNotify   bool
	secondaries []xfr.Peer
	// required, unless it is empty, lists the keys that may transfer the zone.
	required []dnsname.Name

	keyFile string
	// Lines are read once the key file is known.
	primaryLines, notifyLines [][]string
}

// options adds those of transfers to the directive's.
func (t *transferSetup) options(block *host.Block, config *live.Config, others host.Options) host.Options {
	lines := func(into *[][]string) host.Option {
		return host.Option{Usage: "ADDRESS... [key|algorithm|source...]", Repeats: true, Parse: func(args []string) error {
			*into = append(*into, args)
			return nil
		}}
	}
	maps.Copy(others, host.Options{
		"primary":           lines(&t.primaryLines),
		"notify":            lines(&t.notifyLines),
		"tsig_keys":         block.PathOption("FILE", &t.keyFile),
		"journal":           sizeOption(&config.JournalBytes, 0),
		"max_transfer_size": sizeOption(&t.upstream.Limits.Bytes, 1),
		"max_transfer_time": host.Duration(&t.upstream.Limits.Time, time.Second),
		"follow_rollback":   host.Flag(&t.upstream.FollowRollback),
		"transfer_key": {Usage: "NAME...", Parse: func(args []string) error {
			for _, arg := range args {
				name, err := dnsname.Parse(arg)
				if err != nil {
					return err
				}
				t.required = append(t.required, name)
			}
			return nil
		}},
	})
	return others
}

func sizeOption(into *int64, least int64) host.Option {
	return host.Option{Usage: "SIZE", Parse: func(args []string) error {
		digits, shift := strings.ToUpper(args[0]), 0
		for i, unit := range []string{"K", "M", "G"} {
			if number, found := strings.CutSuffix(digits, unit); found {
				digits, shift = number, 10*(i+1)
				break
			}
		}
		count, err := strconv.ParseUint(digits, 10, 32)
		if *into = int64(count) << shift; err != nil || *into < least {
			return fmt.Errorf("%q is not a size such as 500K, 16M or 2G", args[0])
		}
		return nil
	}}
}

// finish completes config once all options are read. File is the directive's FILE.
func (t *transferSetup) finish(file string, keys *keyring, config *live.Config) (err error) {
	if t.keyFile != "" {
		if err := keys.read(t.keyFile); err != nil {
			return fmt.Errorf("tsig_keys: %w", err)
		}
	}
	for _, name := range t.required {
		if _, known := keys.secrets[name.String()]; !known {
			return fmt.Errorf("transfer_key: the server block's tsig plugin has no key %s", name)
		}
	}
	t.ownNotify = len(t.notifyLines) > 0
	if len(t.notifyLines) != 1 || !slices.Equal(t.notifyLines[0], []string{"none"}) {
		if t.secondaries, err = parsePeers(t.notifyLines, keys); err != nil {
			return fmt.Errorf("notify: %w", err)
		}
	}
	if t.upstream.Primaries, err = parsePeers(t.primaryLines, keys); err != nil {
		return fmt.Errorf("primary: %w", err)
	}
	switch {
	case len(t.upstream.Primaries) > 0:
		config.File, config.Reload, config.Secondary = "", 0, &live.Secondary{Upstream: t.upstream}
		return keys.listenFor(t.upstream.Primaries)
	case file == noFile:
		return errors.New("a zone without a file needs a `primary`")
	case t.upstream.FollowRollback || t.upstream.Limits != xfr.Limits{}:
		return errors.New("follow_rollback, max_transfer_size and max_transfer_time need a `primary`")
	}
	return nil
}

func parsePeers(lines [][]string, keys *keyring) (peers []xfr.Peer, err error) {
	for _, args := range lines {
		count := slices.IndexFunc(args, isPeerSetting)
		if count < 0 {
			count = len(args)
		}
		template, err := parsePeerSettings(args[count:], keys)
		if err == nil && count == 0 {
			err = errors.New("usage: " + peerUsage)
		}
		if err != nil {
			return nil, err
		}
		for _, text := range args[:count] {
			peer := template
			if peer.Addr, err = host.ParseServer(text); err != nil {
				return nil, err
			}
			if slices.ContainsFunc(peers, func(other xfr.Peer) bool { return other.Addr == peer.Addr }) {
				return nil, fmt.Errorf("%s is given twice", peer)
			}
			if peer.Source.IsValid() && peer.Source.Is4() != peer.Addr.Addr().Is4() {
				return nil, fmt.Errorf("%s cannot be reached from %s", peer, peer.Source)
			}
			peers = append(peers, peer)
		}
	}
	return peers, nil
}

func isPeerSetting(word string) bool { return word == "key" || word == "algorithm" || word == "source" }

func parsePeerSettings(args []string, keys *keyring) (peer xfr.Peer, err error) {
	settings := map[string]string{}
	for pair := range slices.Chunk(args, 2) {
		if len(pair) < 2 || !isPeerSetting(pair[0]) || settings[pair[0]] != "" || pair[1] == "" {
			return peer, errors.New("usage: " + peerUsage)
		}
		settings[pair[0]] = pair[1]
	}
	if source := settings["source"]; source != "" {
		if peer.Source, err = netip.ParseAddr(source); err != nil {
			return peer, fmt.Errorf("the source %q is not an IP address", source)
		}
	}
	if name := settings["key"]; name != "" {
		peer.Key, err = keys.find(name, settings["algorithm"])
	} else if settings["algorithm"] != "" {
		err = errors.New("an algorithm needs a key")
	}
	return peer, err
}

// keyring holds the TSIG keys that a directive can name.
type keyring struct {
	block *host.Block
	// secrets are those of the block's tsig plugin, by name.
	secrets map[string]string
	filed   []*xfr.Key
}

func (k *keyring) read(path string) (err error) {
	k.filed, err = xfr.ReadKeys(path)
	return err
}

func (k *keyring) find(text, algorithm string) (*xfr.Key, error) {
	name, err := dnsname.Parse(text)
	if err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(k.filed, func(key *xfr.Key) bool { return key.Name() == name }); at >= 0 {
		if algorithm != "" {
			return nil, fmt.Errorf("the key %s has its algorithm from tsig_keys", name)
		}
		return k.filed[at], nil
	}
	if secret, known := k.secrets[name.String()]; known {
		return xfr.NewKey(name, algorithm, secret)
	}
	return nil, fmt.Errorf("there is no key %s in the server block's tsig plugin or in tsig_keys", name)
}

// listenFor has the block's listeners verify what the primaries sign.
func (k *keyring) listenFor(primaries []xfr.Peer) error {
	secrets := map[string]string{}
	maps.Copy(secrets, k.block.Config.TsigSecret)
	for _, primary := range primaries {
		if key := primary.Key; key != nil {
			if known, found := secrets[key.String()]; !found {
				secrets[key.String()] = key.Secret()
			} else if !key.HasSecret(known) {
				return fmt.Errorf("the TSIG key %s has two secrets in this server block", key)
			}
		}
	}
	k.block.Config.TsigSecret = secrets
	return nil
}

// notifierKey names a notifier, which server blocks that share a zone share too.
type notifierKey struct {
	zoneKey
	secondaries string
}

// notify tells the zone's secondaries of each version, while the block is in service.
func (t *transferSetup) notify(block *host.Block, key zoneKey, shared *running) {
	if !t.ownNotify {
		block.NotifyOn(shared.observer.subscribe(block), key.origin)
		return
	}
	host.Once(block, notifierKey{key, fmt.Sprint(t.secondaries)}, func() *xfr.Notifier {
		notifier := &xfr.Notifier{Origin: key.origin, Secondaries: t.secondaries, Log: log, Sent: shared.observer.notifySent}
		notifier.SOA = func() []dns.RR {
			if !shared.Ready() {
				return nil
			}
			return shared.Snapshot().Apex().AppendRecords(nil, dns.TypeSOA)
		}
		changed := shared.observer.subscribe(block)
		block.Go(func(ctx context.Context) { notifier.Run(ctx, changed) })
		return notifier
	})
}
