package live

import (
	"crypto/md5" //nolint:gosec // tld-zone names its children so
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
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

// BenchmarkSignedRegistry loads and signs a tld-zone, and then times one DS
// change after another, each signed and on disk. The peak memory is the
// process's, so run one case at a time.
func BenchmarkSignedRegistry(b *testing.B) {
	for name, chain := range map[string]signer.Chain{"nsec": signer.NSEC, "nsec3": signer.NSEC3} {
		for _, size := range []int{10_000, 1_000_000} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) { benchmarkSignedRegistry(b, chain, size) })
		}
	}
}

func benchmarkSignedRegistry(b *testing.B, chain signer.Chain, size int) {
	r := newSignedRig(b, filepath.Join(b.TempDir(), "zone"))
	r.unchecked, r.config.Sign.Chain = true, chain
	file, err := os.Create(r.config.File)
	r.must(err)
	generate := exec.CommandContext(b.Context(), testbed.Need(b, "python3"),
		filepath.Join(testbed.Root(b), "test", "conformance", "tld-zone"), "zone", strconv.Itoa(size))
	generate.Stdout = file
	r.must(generate.Run())
	r.must(file.Close())

	start := time.Now()
	r.restart()
	load := time.Since(start)
	var took []time.Duration
	for i := 0; b.Loop(); i++ {
		label := md5.Sum([]byte(strconv.Itoa(i * 7919 % size))) //nolint:gosec // as above
		child := dnsname.MustParse(fmt.Sprintf("%x.tld.", label[:5]))
		ds := wire.Rdata(binary.BigEndian.AppendUint64([]byte("\x00\x01\x0d\x02"+strings.Repeat("x", 24)), uint64(i)))
		start = time.Now()
		r.must(r.Change(func(e *Editor) error {
			e.Put(child, zone.NewRRset(zone.Of(dns.TypeDS), 3600, ds))
			return nil
		}))
		took = append(took, time.Since(start))
		if node := r.Snapshot().Node(child); !node.Has(dns.TypeNS) || node.Get(zone.SignaturesOf(dns.TypeDS)).Empty() {
			b.Fatalf("%s is no delegation with a signed DS", child)
		}
	}
	slices.Sort(took)
	b.ReportMetric(took[len(took)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(took[len(took)*99/100].Seconds()*1000, "p99-ms")
	b.ReportMetric(load.Seconds(), "load-s")
	status, _ := os.ReadFile("/proc/self/status")
	if peak := regexp.MustCompile(`VmHWM:\s+(\d+) kB`).FindSubmatch(status); peak != nil {
		kB, _ := strconv.Atoi(string(peak[1]))
		b.ReportMetric(float64(kB)/1024, "peak-MB")
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "heap-MB")

	serial := r.Snapshot().SOA().Serial
	start = time.Now()
	r.restart()
	b.ReportMetric(time.Since(start).Seconds(), "restart-s")
	if r.Snapshot().SOA().Serial != serial {
		b.Error("the restart signed something again")
	}
}
