package admin

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/backup"
	"github.com/zonecut/zonecut/internal/store"
)

func TestBackupsLeaveTheMachineOnlyUnderTLS(t *testing.T) {
	api := &API{StateDir: t.TempDir()}
	var err error
	if api.Store, err = store.Open(api.StateDir); err != nil {
		t.Fatal(err)
	}
	defer api.Store.Close()
	token := strings.Repeat("t", MinToken)
	server := &Server{needsKey: true}
	for _, c := range []struct {
		from   string
		access Access
		want   int
	}{
		{"127.0.0.1:1", Access{Token: token}, http.StatusOK},
		{"192.0.2.1:1", Access{Token: token}, http.StatusForbidden},
		{"192.0.2.1:1", Access{Token: token, Certificate: new(tls.Certificate)}, http.StatusOK},
	} {
		server.Serve(api.Handler(), c.access)
		request, reply := httptest.NewRequest(TakeBackup.Method, TakeBackup.Path, nil), httptest.NewRecorder()
		request.RemoteAddr = c.from
		request.Header.Set("Authorization", "Bearer "+token)
		server.serveHTTP(reply, request)
		if _, err := backup.Verify(reply.Body); reply.Code != c.want || (err == nil) != (c.want == http.StatusOK) {
			t.Errorf("from %s: status %d, and as a backup: %v", c.from, reply.Code, err)
		}
	}
}
