// Package store keeps state in transactions. When Update returns nil, all of
// its writes are on disk; otherwise none is. Damage is an error, never an
// empty store.
package store

import (
	"encoding/json"
	"fmt"

	"github.com/zonecut/zonecut/internal/dnsname"
)

// Table is a space of keys, owned by one package.
type Table string

// Store is a transactional map from table and key to value.
type Store interface {
	// View reads one consistent state.
	View(read func(Reader) error) error
	// Update commits what write did, unless it fails. A store may call write
	// again after a conflict, so it must leave all else as it was.
	Update(write func(Tx) error) error
	Close() error
}

// Reader reads within a transaction.
type Reader interface {
	// Tables lists, in order, the tables that may hold keys.
	Tables() ([]Table, error)
	Get(table Table, key string) (value string, found bool, err error)
	// Scan visits, in order, the keys that have prefix and are not before
	// from, until visit returns false. Visit must not write.
	Scan(table Table, prefix, from string, visit func(key, value string) bool) error
}

// Tx reads and writes within a transaction, and sees its own writes.
type Tx interface {
	Reader
	Put(table Table, key string, value []byte) error
	Delete(table Table, key string) error
}

// Write is a piece of a transaction that someone else commits.
type Write func(Tx) error

// NameKey returns the key for a name. No other name's key has it as a prefix,
// so further parts may follow it.
func NameKey(name dnsname.Name) string { return string(name) + "\x00" }

// GetJSON reads a value that PutJSON wrote.
func GetJSON[T any](r Reader, table Table, key string) (value T, found bool, err error) {
	text, found, err := r.Get(table, key)
	if found && err == nil {
		value, err = decode[T](table, text)
	}
	return value, found, err
}

// ScanJSON is Scan for values that PutJSON wrote.
func ScanJSON[T any](r Reader, table Table, prefix, from string, visit func(key string, value T) bool) error {
	var failure error
	err := r.Scan(table, prefix, from, func(key, text string) bool {
		var value T
		value, failure = decode[T](table, text)
		return failure == nil && visit(key, value)
	})
	if err != nil {
		return err
	}
	return failure
}

func decode[T any](table Table, text string) (value T, err error) {
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		return value, damaged("a value in its %q table cannot be read: %v", table, err)
	}
	return value, nil
}

// PutJSON stores a value as JSON.
func PutJSON[T any](tx Tx, table Table, key string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.Put(table, key, text)
}

// DeleteWhile deletes the first keys that have prefix, as long as doomed
// accepts them, and returns them.
func DeleteWhile(tx Tx, table Table, prefix string, doomed func(key string) bool) ([]string, error) {
	var keys []string
	err := tx.Scan(table, prefix, "", func(key, _ string) bool {
		if !doomed(key) {
			return false
		}
		keys = append(keys, key)
		return true
	})
	for i := 0; err == nil && i < len(keys); i++ {
		err = tx.Delete(table, keys[i])
	}
	return keys, err
}

// NumberKey returns a key part that sorts as the number does.
func NumberKey(n uint64) string { return fmt.Sprintf("%016x", n) }
