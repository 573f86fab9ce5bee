package live

import (
	"crypto/md5" //nolint:gosec // tld-zone names its children so
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/signer"
	"github.com/zonecut/zonecut/internal/testbed"
	"github.com/zonecut/zonecut/internal/wire"
	"github.com/zonecut/zonecut/internal/zone"
)

// BenchmarkSignedRegistry loads and signs a tld-zone of a million delegations,
// and then times DS changes, each signed and on disk. They take turns with the
// same in a zone of ten thousand, so that a busy machine slows both alike. The
// peak memory is the process's, so run one case at a time.
func BenchmarkSignedRegistry(b *testing.B) {
	b.Run("nsec", func(b *testing.B) { benchmarkSignedRegistry(b, signer.NSEC) })
	b.Run("nsec3", func(b *testing.B) { benchmarkSignedRegistry(b, signer.NSEC3) })
}

func benchmarkSignedRegistry(b *testing.B, chain signer.Chain) {
	small, large := newRegistry(b, chain, 10_000), newRegistry(b, chain, 1_000_000)
	debug.FreeOSMemory() // as the zone does by itself just now
	for b.Loop() {
		small.changeDS()
		large.changeDS()
	}
	for name, r := range map[string]*registry{"10k": small, "1M": large} {
		slices.Sort(r.took)
		b.ReportMetric(r.took[len(r.took)/2].Seconds()*1000, name+"-median-ms")
		b.ReportMetric(r.took[len(r.took)*99/100].Seconds()*1000, name+"-p99-ms")
	}
	b.ReportMetric(large.load.Seconds(), "load-s")
	status, _ := os.ReadFile("/proc/self/status")
	if peak := regexp.MustCompile(`VmHWM:\s+(\d+) kB`).FindSubmatch(status); peak != nil {
		kB, _ := strconv.Atoi(string(peak[1]))
		b.ReportMetric(float64(kB)/1024, "peak-MB")
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "heap-MB")

	serial, start := large.Snapshot().SOA().Serial, time.Now()
	large.restart()
	b.ReportMetric(time.Since(start).Seconds(), "restart-s")
	if large.Snapshot().SOA().Serial != serial {
		b.Error("the restart signed something again")
	}
}

type registry struct {
	*signedRig
	size int
	load time.Duration
	took []time.Duration
}

func newRegistry(b *testing.B, chain signer.Chain, size int) *registry {
	r := &registry{signedRig: newSignedRig(b, filepath.Join(b.TempDir(), "zone")), size: size}
	r.unchecked, r.config.Sign.Chain = true, chain
	file, err := os.Create(r.config.File)
	r.must(err)
	generate := exec.CommandContext(b.Context(), testbed.Need(b, "python3"),
		filepath.Join(testbed.Root(b), "test", "conformance", "tld-zone"), "zone", strconv.Itoa(size))
	generate.Stdout = file
	r.must(errors.Join(generate.Run(), file.Close()))

	start := time.Now()
	r.restart()
	r.load = time.Since(start)
	testbed.Eventually(b, func() error {
		if status, _ := r.Signing(); status.Expires.IsZero() {
			return errors.New("the first survey is under way")
		}
		return nil
	})
	return r
}

func (r *registry) changeDS() {
	label := md5.Sum([]byte(strconv.Itoa(len(r.took) * 7919 % r.size))) //nolint:gosec // as above
	child := dnsname.MustParse(fmt.Sprintf("%x.tld.", label[:5]))
	ds := wire.Rdata(binary.BigEndian.AppendUint64([]byte("\x00\x01\x0d\x02"+strings.Repeat("x", 24)), uint64(len(r.took))))
	start := time.Now()
	r.must(r.Change(func(e *Editor) error {
		e.Put(child, zone.NewRRset(zone.Of(dns.TypeDS), 3600, ds))
		return nil
	}))
	r.took = append(r.took, time.Since(start))
	if node := r.Snapshot().Node(child); !node.Has(dns.TypeNS) || node.Get(zone.SignaturesOf(dns.TypeDS)).Empty() {
		r.t.Fatalf("%s is no delegation with a signed DS", child)
	}
}
