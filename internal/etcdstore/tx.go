package etcdstore

import (
	"fmt"
	"slices"

	"github.com/zonecut/zonecut/internal/store"
)

// errBadPage stands for the panic with which bbolt meets one.
var errBadPage = fmt.Errorf("%w: a page of the copy cannot be read", store.ErrDamaged)

// reader is what callers see of a copy. It reports damage that it meets, which
// the error of a transaction cannot tell from a fault in the caller's own code.
type reader struct {
	inner   store.Reader
	damaged func(error)
}

// report is deferred with errBadPage, which a call that returns replaces.
func (r reader) report(err *error) {
	if *err != nil {
		r.damaged(*err)
	}
}

func (r reader) Tables() ([]store.Table, error) {
	tables, err := r.allTables()
	return slices.DeleteFunc(tables, func(table store.Table) bool { return table == ownTable }), err
}

func (r reader) allTables() (tables []store.Table, err error) {
	err = errBadPage
	defer r.report(&err)
	return r.inner.Tables()
}

func (r reader) Get(table store.Table, key string) (value string, found bool, err error) {
	if table == ownTable {
		return "", false, nil
	}
	err = errBadPage
	defer r.report(&err)
	return r.inner.Get(table, key)
}

func (r reader) Scan(table store.Table, prefix, from string, visit func(key, value string) bool) error {
	if table == ownTable {
		return nil
	}
	return r.scanAny(table, prefix, from, visit)
}

func (r reader) scanAny(table store.Table, prefix, from string, visit func(key, value string) bool) (err error) {
	err = errBadPage
	defer r.report(&err)
	return r.inner.Scan(table, prefix, from, func(key, value string) bool {
		err = nil
		more := visit(key, value)
		err = errBadPage
		return more
	})
}

// recorder is a transaction on a copy that notes its changes.
type recorder struct {
	reader
	tx      store.Tx
	changes []byte
	changed func(store.Table, string)
}

func (r *recorder) Put(table store.Table, key string, value []byte) error {
	if !storable(table, key) {
		return unstorable(table, key)
	}
	return r.record(change{table: table, key: key, value: value})
}

func (r *recorder) Delete(table store.Table, key string) error {
	if !storable(table, key) {
		return nil
	}
	return r.record(change{table: table, key: key, deleted: true})
}

func (r *recorder) record(c change) error {
	damage := errBadPage
	defer r.report(&damage)
	err := c.apply(r.tx)
	if damage = nil; err == nil {
		r.changes = c.appendTo(r.changes)
		r.changed(c.table, c.key)
	}
	return err
}

func unstorable(table store.Table, key string) error {
	return fmt.Errorf("the store cannot hold a key of %d bytes in the table %.40q", len(key), table)
}
