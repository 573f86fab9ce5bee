package live

import (
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/zone"
)

type references = delegation.References

func countReferences(snapshot *zone.Snapshot) references { return delegation.CountReferences(snapshot) }
