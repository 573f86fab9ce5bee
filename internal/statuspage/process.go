package statuspage

import (
	"fmt"
	"slices"
	"time"

	"github.com/zonecut/zonecut/internal/agent"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/multisigner"
	"github.com/zonecut/zonecut/internal/rollover"
)

// process is work under way, to be drawn as its steps.
type process struct {
	Zone        dnsname.Name
	Kind, Title string
	Since       time.Time
	// Steps has the present one at At. A process that is paused has none.
	Steps  []string
	At     int
	Waits  []multisigner.Wait
	Advice []string
}

// lastStep is the wait after a group's last step, until it shows everywhere.
const lastStep = "confirm"

// InGroup reports whether HSYNC records name this server's agent.
func (z Zone) InGroup() bool { return z.Group != nil && z.Group.Process != multisigner.Ignored }

func (z Zone) processes() (all []process) {
	if s := z.Group; z.InGroup() && !slices.Contains([]multisigner.Process{multisigner.Idle, multisigner.Left, agent.NoZone}, s.Process) {
		p := process{Zone: z.Name, Kind: "multi-signer", Title: string(s.Process), Since: s.Since, At: len(s.Course.Behind), Waits: s.Waits, Advice: s.Advice}
		for _, step := range slices.Concat(s.Course.Behind, s.Course.Ahead) {
			p.Steps = append(p.Steps, string(step))
		}
		if len(p.Steps) > 0 {
			p.Steps = append(p.Steps, lastStep)
		}
		all = append(all, p)
	}
	if z.Content == nil || z.Content.Signer == nil {
		return all
	}
	for _, wait := range z.Content.Signer.Waits {
		if wait.Kind == rollover.FirstKeys { // one wait, which the zone's page has
			continue
		}
		p := process{Zone: z.Name, Kind: "signer", Title: fmt.Sprint(wait.Kind, " rollover"), Since: wait.Since, Waits: []multisigner.Wait{waitOf(wait)}}
		for i, stage := range wait.Kind.Stages() {
			if p.Steps = append(p.Steps, string(stage)); stage == wait.Stage {
				p.At = i
			}
		}
		all = append(all, p)
	}
	return all
}

func waitOf(wait rollover.Wait) multisigner.Wait {
	switch wait.Hold {
	case rollover.HoldSigning:
		return multisigner.Wait{For: "the zone to be signed anew"}
	case rollover.HoldParent:
		return multisigner.Wait{For: "the parent to have the DS of key " + list(wait.Keys)}
	case rollover.HoldSigners:
		return multisigner.Wait{For: "the other signers to publish key " + list(wait.Keys)}
	case rollover.HoldGroup:
		return multisigner.Wait{For: "the other signers to come as far"}
	default:
		return multisigner.Wait{For: "caches to catch up", Until: wait.Until}
	}
}
