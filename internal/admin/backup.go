package admin

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/store"
)

// TakeBackup is a POST, so that no link or cache leads to the private keys in its reply.
var TakeBackup = Route{http.MethodPost, "/v1/backup"}

// A backup's client is dropped if it takes longer than backupPause over backupPiece.
const (
	backupPause = time.Minute
	backupPiece = 256 << 10
)

// backups bounds those under way, each of which has a copy on the disk.
var backups = make(chan struct{}, 2)

// takeBackup writes the backup to a file first, so that the store is read at the
// disk's pace and not at the client's.
func (a *API) takeBackup(w http.ResponseWriter, r *http.Request) {
	if exposed(r) {
		writeError(w, failure(http.StatusForbidden, "a backup holds private keys, so it goes to another machine only with admin_tls"))
		return
	}
	select {
	case backups <- struct{}{}:
		defer func() { <-backups }()
	default:
		writeError(w, failure(http.StatusConflict, "%d backups are under way; try again when one has ended", cap(backups)))
		return
	}
	file, size, err := spool(a.Store, a.StateDir)
	if errors.As(err, new(*os.PathError)) { // a full disk is a good time for a backup
		var second error
		if file, size, second = spool(a.Store, os.TempDir()); second == nil {
			err = nil
		}
	}
	if err != nil {
		writeError(w, fmt.Errorf("cannot take a backup: %w", err))
		return
	}
	defer func() { _ = file.Close() }()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
	for from := io.NewSectionReader(file, 0, size); err == nil; {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(backupPause)) // else the server's own holds
		_, err = io.CopyN(w, from, backupPiece)
	}
}

func sourceOf(state store.Store) backup.Source {
	if shared, ok := state.(store.Shared); ok {
		if standing := shared.Standing(); standing.Trouble != "" {
			return backup.Source{Taken: standing.Contact, Doubt: "the replica was out of touch: " + standing.Trouble}
		}
	}
	return backup.Source{Taken: time.Now()}
}

// spool returns a backup in a file without a name, which no crash leaves behind.
func spool(state store.Store, dir string) (file *os.File, size int64, err error) {
	if file, err = os.CreateTemp(dir, ".backup"); err != nil {
		return nil, 0, err
	}
	out := bufio.NewWriterSize(file, backupPiece)
	if err = os.Remove(file.Name()); err == nil {
		source := sourceOf(state)
		err = state.View(func(r store.Reader) error { return backup.Write(out, r, source) })
	}
	if err == nil {
		err = out.Flush()
	}
	if err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, size, nil
}
