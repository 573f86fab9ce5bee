package admin

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestBodyLimit(t *testing.T) {
	var server Server
	server.Serve(http.NotFoundHandler(), Access{})
	for size, want := range map[int]string{maxBody: "not found", maxBody + 1: "has 65537 octets, and may have 65536"} {
		reply := httptest.NewRecorder()
		server.serveHTTP(reply, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(make([]byte, size))))
		if !strings.Contains(reply.Body.String(), want) {
			t.Errorf("%d octets: got %s, want %q", size, reply.Body, want)
		}
	}
}
