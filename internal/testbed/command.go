package testbed

import "testing"

// versionLine is printed once every plugin has started and every port is bound.
const versionLine = `^CoreDNS-\d`

// StartCommand is StartCoreDNS for a command line that runs some other build of
// CoreDNS in dir.
func StartCommand(t testing.TB, dir string, command ...string) *Server {
	t.Helper()
	s := newServer(t, dir, "", versionLine, command...)
	s.start()
	return s
}

// CommandFails is FailToStart for such a command line.
func CommandFails(t testing.TB, dir string, command ...string) string {
	t.Helper()
	s := newServer(t, dir, "", versionLine, command...)
	if s.launch() || s.current().err == nil {
		t.Fatalf("%v should have refused to start", command)
	}
	return s.Log()
}
