package testbed

import "syscall"

// processAttributes has a server die with a test process that times out or is killed.
func processAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
