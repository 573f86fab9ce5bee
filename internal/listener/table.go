package listener

import (
	"container/list"
	"net/netip"
	"sync"
	"time"
)

// connectionTable knows the open connections, and which has been idle longest.
// A connection is idle while no handler runs for it.
type connectionTable struct {
	mu      sync.Mutex
	all     group
	sources map[netip.Prefix]*group
}

// group is a set of connections under one limit.
type group struct {
	open int
	idle list.List // of *connection, the longest idle first
}

// tableEntry is the part of a connection that the table's lock guards.
type tableEntry struct {
	group             *group // of its source; nil once it has left the table
	handlers          int
	inAll, inOwnGroup *list.Element // nil while a handler runs
	idleTimer         *time.Timer
}

// admit enters c if there is room or room can be made. The caller must close
// the connections that made it.
func (t *connectionTable) admit(c *connection, limits Limits) (admitted bool, evicted []*connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	makeRoom := func(g *group, limit int) bool {
		for g.open >= limit && g.idle.Len() > 0 {
			longestIdle := g.idle.Front().Value.(*connection)
			t.removeLocked(longestIdle)
			evicted = append(evicted, longestIdle)
		}
		return g.open < limit
	}
	own := t.sources[c.source]
	if own == nil {
		own = new(group)
	}
	if !makeRoom(own, limits.MaxConnectionsPerSource) || !makeRoom(&t.all, limits.MaxConnections) {
		return false, evicted
	}
	if t.sources == nil {
		t.sources = make(map[netip.Prefix]*group)
	}
	t.sources[c.source], c.entry.group = own, own
	own.open++
	t.all.open++
	t.enterIdle(c, limits.IdleTimeout)
	return true, evicted
}

// beginHandler shields c until endHandler. It fails if c has been evicted.
func (t *connectionTable) beginHandler(c *connection) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.entry.group == nil {
		return false
	}
	t.leaveIdle(c)
	c.entry.handlers++
	return true
}

func (t *connectionTable) endHandler(c *connection, idleTimeout time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.entry.handlers--; c.entry.handlers == 0 {
		t.enterIdle(c, idleTimeout)
	}
}

// remove takes out c, for which no handler runs, unless it is gone already.
func (t *connectionTable) remove(c *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.entry.group != nil {
		t.removeLocked(c)
	}
}

func (t *connectionTable) removeLocked(c *connection) {
	t.leaveIdle(c)
	t.all.open--
	if c.entry.group.open--; c.entry.group.open == 0 {
		delete(t.sources, c.source)
	}
	c.entry.group = nil
}

func (t *connectionTable) enterIdle(c *connection, timeout time.Duration) {
	e := &c.entry
	e.inAll, e.inOwnGroup = t.all.idle.PushBack(c), e.group.idle.PushBack(c)
	e.idleTimer = time.AfterFunc(timeout, c.stopReading)
}

func (t *connectionTable) leaveIdle(c *connection) {
	if e := &c.entry; e.inAll != nil {
		t.all.idle.Remove(e.inAll)
		e.group.idle.Remove(e.inOwnGroup)
		e.inAll, e.inOwnGroup = nil, nil
		e.idleTimer.Stop()
	}
}
