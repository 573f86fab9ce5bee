package test

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"testing"
	"time"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestHardenKillsUnderLoad(t *testing.T) {
	t.Parallel()
	for seed := range uint64(hardened(1, 4)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			newBusyParent(t).start().killAtRandom(rand.New(rand.NewPCG(seed, 9)), hardened(5, 50))
		})
	}
}

func (p *busyParent) killAtRandom(random *rand.Rand, kills int) {
	var unacknowledged int
	var startUp time.Duration
	for round := range kills {
		stop := p.load(true)
		p.awaitChanges(random.IntN(hardened(40, 200)))
		time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond) // the random point
		p.Kill()
		stop()
		if round%4 == 3 {
			p.killWhileStarting(time.Duration(random.Float64() * float64(startUp)))
		}
		began := time.Now()
		p.Restart()
		startUp = time.Since(began)
		unacknowledged += p.review()
	}
	p.t.Logf("%d kills, %d acknowledged changes, and %d that were stored but not acknowledged", kills, p.acknowledged.Load(), unacknowledged)
}

func (p *busyParent) killWhileStarting(after time.Duration) {
	server := exec.CommandContext(p.t.Context(), testbed.Binaries(p.t).CoreDNS, "-conf", "Corefile")
	server.Dir = p.dir
	if err := server.Start(); err != nil {
		p.t.Fatal(err)
	}
	time.Sleep(after)
	_ = server.Process.Kill()
	if err := server.Wait(); server.ProcessState.Exited() {
		p.t.Fatalf("the server ended by itself after a crash: %v", err)
	}
}
