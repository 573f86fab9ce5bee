package live

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/watch"
	"github.com/zonecut/zonecut/internal/zone"
	"github.com/zonecut/zonecut/internal/zonecheck"
	"github.com/zonecut/zonecut/internal/zoneload"
)

// fileEdit is the outcome of a look at the zone file.
type fileEdit struct {
	stamp watch.Stamp
	// loaded is nil if there is nothing to merge.
	loaded *zoneload.Loaded
	// broken is set when that is because the file has a fault.
	broken bool
}

// readFile reads the zone file, unless it is just what the head has merged.
// Inherited is the file's stamp when the replica came to lead, if it is one.
func (z *Zone) readFile(config Config, merged head, inherited watch.Stamp) (fileEdit, error) {
	if config.Secondary != nil {
		return fileEdit{}, nil
	}
	paths := []string{config.File}
	for _, known := range merged.Sources {
		paths = append(paths, known.Path)
	}
	edit := fileEdit{stamp: watch.Take(paths...)}
	if merged.File == config.File && len(merged.Sources) > 0 && !slices.ContainsFunc(merged.Sources, source.edited) &&
		!merged.derived.unsigning(config) { // the file's own signatures were left out
		return edit, nil
	}
	expectZone(edit.stamp.Size())
	loaded, err := zoneload.Load(config.File, merged.apex.Name(), zoneload.Options{
		Like: z.Snapshot(), Limit: zonecheck.LogLimit, Drop: config.discards, AsIs: z.empty() && config.Sign == nil && !config.DELEGFromNS,
	})
	paths = []string{config.File}
	for _, read := range loaded.Sources {
		paths = append(paths, read.Path)
	}
	// Stamped first and checked second, so that no later write goes unseen.
	before := edit.stamp
	if edit.stamp = watch.Take(paths...); !before.Current() {
		return fileEdit{stamp: before}, fmt.Errorf("%s changed while it was read", config.File)
	}
	if err == nil {
		err = loaded.Report.Err(zonecheck.Error)
	}
	if err == nil && inherited.Same(watch.Take(config.File)) {
		err = merged.checkInherited(config.File, loaded)
	}
	if err == nil {
		edit.loaded = loaded
	}
	return edit, err
}

func sourcesOf(loaded *zoneload.Loaded) (sources []source) {
	for _, read := range loaded.Sources {
		sources = append(sources, source{Path: read.Path, SHA256: hex.EncodeToString(read.Digest[:])})
	}
	return sources
}

func (s source) edited() bool {
	file, err := os.Open(s.Path)
	if err != nil {
		return true
	}
	defer func() { _ = file.Close() }()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return err != nil || hex.EncodeToString(hash.Sum(nil)) != s.SHA256
}

// reconcile drafts the version that config and an edit of the file ask for. The
// caller holds z.writing.
func (z *Zone) reconcile(config Config, edit fileEdit) (*draft, error) {
	d := z.begin(config)
	if err := d.checkSecondary(); err != nil {
		return nil, err
	}
	table, err := z.disk.loadOverrides()
	if err != nil {
		return nil, err
	}
	if loaded := edit.loaded; loaded != nil {
		if d.head.File, d.head.Sources = config.File, sourcesOf(loaded); z.role.shared() {
			d.head.Earlier = z.head.retire(d.head.Sources)
		}
		if !z.empty() {
			(&merge{draft: d, zone: z, overrides: table, filed: loaded.Zone}).run()
			d.endTenures()
		} else {
			d.txn, d.apex, d.references = z.Snapshot().Replace(loaded.Zone), loaded.Zone.Apex(), countReferences(loaded.Zone)
		}
	}
	if err := d.publish(table); err != nil {
		return nil, err
	}
	if len(table.dirty) > 0 {
		d.writes = append(d.writes, z.disk.saveOverrides(table))
	}
	return d, errors.Join(d.checkPreSigned(table), d.checkDerivation())
}

// checkPreSigned refuses to mix anything into a zone that someone else signed.
func (d *draft) checkPreSigned(table *overrides) error {
	const waysOut = "give livezone the unsigned zone and let it `sign`"
	if !d.preSigned() {
		return nil
	}
	if len(d.config.Writers) > 0 {
		return fmt.Errorf("%s cannot change it: %w; %s", d.config.Writers[0], ErrPreSigned, waysOut)
	}
	if publishers := slices.Sorted(maps.Keys(d.config.Published)); len(publishers) > 0 {
		return fmt.Errorf("%s would add unsigned records to a signed zone: %s, or write the records into the zone "+
			"before it is signed, or serve them from a delegated zone of their own", publishers[0], waysOut)
	}
	for s := range table.rows {
		return fmt.Errorf("the signed file lacks %d changes that were made to the zone, such as to %s %s: "+
			"transfer the zone and sign that", len(table.rows), s.name, s.kind)
	}
	return nil
}

// apply commits config and an edit of the file. The caller holds z.writing.
func (z *Zone) apply(config Config, edit fileEdit) error {
	d, err := z.reconcile(config, edit)
	if err == nil {
		if edit.loaded != nil {
			edit.loaded.Zone = nil // or all of it stays in memory beside its signed copy
		}
		err = z.commit(d)
	}
	if err != nil {
		return err
	}
	z.config, z.stamp = config, edit.stamp
	if edit.loaded != nil {
		edit.loaded.Report.Log(z.log)
		z.log.Infof("Zone %s: loaded %s; serial %d, %d names", z.origin, config.File, z.Snapshot().SOA().Serial, z.Snapshot().Names().Len())
		if edit.loaded.Report.HasDELEG {
			z.warnIfUnaware()
		}
		if z.Snapshot().Names().Len() > zone.MaxTracked {
			z.background.Go(debug.FreeOSMemory)
		}
	}
	return nil
}

// recheck repeats the findings about DELEG when the file was not read, lest a
// restart or a reload silence them.
func (z *Zone) recheck() {
	report := zonecheck.Report{Limit: zonecheck.LogLimit}
	report.DELEG(z.Snapshot())
	if report.Log(z.log); report.HasDELEG {
		z.warnIfUnaware()
	}
}

func (z *Zone) warnIfUnaware() {
	if !z.config.DELEGAware {
		z.log.Warningf("Zone %s holds DELEG records, but without `deleg` in its server block no client gets a DELEG referral", z.origin)
	}
}

// FileFault returns why the last edit of the zone file was not taken, or nil. It never waits.
func (z *Zone) FileFault() error {
	if fault := z.fileFault.Load(); fault != nil {
		return *fault
	}
	return nil
}

func (z *Zone) reportFile(err error) {
	z.fileFault.Store(&err)
	z.observer.FileRead(err)
	if err != nil {
		z.log.Errorf("Zone %s: serial %d stays in service, because: %v", z.origin, z.Snapshot().SOA().Serial, err)
	}
}

func (z *Zone) watchFile(ctx context.Context, interval time.Duration) {
	var settler watch.Settler
	watch.Every(ctx, interval, func() {
		z.writing.Lock()
		config, merged, stamp, inherited := z.config, z.head, z.stamp, z.role.inherited
		z.writing.Unlock()
		if !settler.Edited(stamp, watch.Take(stamp.Paths()...)) {
			return
		}
		edit, err := z.readFile(config, merged, inherited) // changes go on meanwhile

		z.writing.Lock()
		defer z.writing.Unlock()
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			err = z.apply(z.config, edit)
		}
		if !errors.Is(err, errStore) { // which is no fault of the file, so it is tried again
			z.stamp = edit.stamp
		}
		z.reportFile(err)
	})
}
