package multisigner

import "slices"

// courses has the steps that each process takes when no other overlaps it.
var courses = map[Process][]Step{
	Forming:       {Regroup},
	AddSigner:     {Regroup, AddKeys, AddDS, AddNS},
	RemoveSigner:  {DropNS, DropDS, DropKeys, Release},
	RollAlgorithm: {AddKeys, AddDS, DropDS, DropKeys},
	RollKSK:       {AddDS, DropDS},
	RollZSK:       {AddKeys, DropKeys},
}

// Course is a process as its steps. It is for people, and decides nothing.
type Course struct {
	// Behind has those that are taken or not needed, and Ahead the rest in order.
	// With none ahead, the process waits for the last to show everywhere.
	Behind []Step `json:"behind,omitempty"`
	Ahead  []Step `json:"ahead,omitempty"`
}

// course reads the position off the plan, since between two steps none is due.
func (v *view) course(process Process) Course {
	steps := slices.DeleteFunc([]Step{Regroup, AddKeys, AddDS, AddNS, DropNS, DropDS, DropKeys, Release}, func(step Step) bool {
		return !slices.Contains(courses[process], step) && step != v.step
	})
	at := slices.IndexFunc(steps, func(step Step) bool { return step == v.step || v.remains(step, process) })
	if at < 0 {
		return Course{Behind: steps}
	}
	return Course{Behind: steps[:at:at], Ahead: steps[at:]}
}

// remains reports whether a step is due, or will be for some provider.
func (v *view) remains(step Step, process Process) bool {
	// Signers have a new algorithm before they offer its keys, and those before their DS.
	if process == RollAlgorithm && (step == AddKeys && !v.Since.After(v.Started) ||
		step == AddDS && len(v.plan.Entries.without(v.Before).of(KindKey)) > 0) {
		return true
	}
	kind := map[Step]Kind{AddKeys: KindKey, DropKeys: KindKey, AddDS: KindDS, DropDS: KindDS, AddNS: KindNS, DropNS: KindNS}[step]
	return slices.ContainsFunc(v.Roster.Providers, func(p Provider) bool {
		planned, wanted := v.plan.Entries.from(p.Identity).of(kind), v.wanted.from(p.Identity).of(kind)
		switch step {
		case Regroup:
			return !v.takesPart() || p.On && !v.plan.has(p.Identity)
		case Release:
			return !p.On && v.plan.has(p.Identity)
		case AddKeys, AddDS, AddNS:
			return len(wanted.without(planned)) > 0
		}
		rolling := process != RemoveSigner && kind != KindNS && len(planned) > 1
		return rolling || len(planned) > 0 && !p.On || len(planned.without(wanted)) > 0
	})
}
