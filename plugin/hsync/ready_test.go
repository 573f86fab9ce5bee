package hsync

import (
	"testing"

	"github.com/coredns/caddy"
	"github.com/coredns/coredns/core/dnsserver"
	"github.com/coredns/coredns/plugin/ready"
)

// The ready plugin asks the handlers of a reload that never took effect, as this one's.
func TestReportsReadiness(t *testing.T) {
	c := caddy.NewTestController("dns", "hsync agent agent.example {\nnameservers none\n}")
	if err := setup(c); err != nil {
		t.Fatal(err)
	}
	plugins := dnsserver.GetConfig(c).Plugin
	if handler, reports := plugins[len(plugins)-1](nil).(ready.Readiness); !reports || !handler.Ready() {
		t.Errorf("it is not ready; it has the method: %t", reports)
	}
}
