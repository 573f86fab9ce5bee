package store

import "time"

// The row that holds the Restoration.
const (
	RestorationTable = Table("restoration")
	RestorationKey   = "last"
)

// Restoration says that the state came from a backup, and so may lack what a
// server did after that was taken. It is zero if that never happened.
type Restoration struct {
	// At is when it last did. UPDATEs from before may have been taken and forgotten.
	At time.Time `json:"at"`
	// Serials is how many serials each zone has to pass over, since secondaries may
	// know them with other content. It is the sum over all restorations.
	Serials uint64 `json:"serials"`
}

// LastRestoration reads the Restoration.
func LastRestoration(r Reader) (Restoration, error) {
	last, _, err := GetJSON[Restoration](r, RestorationTable, RestorationKey)
	return last, err
}
