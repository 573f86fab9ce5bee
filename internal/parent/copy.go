package parent

import "github.com/zonecut/zonecut/internal/zone"

// Copy returns a zone that is kept elsewhere as it was last read, or nil.
func (l *Ledger) Copy() zone.View {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.published == nil {
		return nil
	}
	return l.published
}
