package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"
)

// Server is a program that runs until the test ends. Its log is shown if the
// test fails, and a panic, a data race or an unasked exit fails the test. Call
// its methods from the test's own goroutine.
type Server struct {
	// Config is the path of its configuration file.
	Config string

	t       testing.TB
	dir     string
	command []string
	ready   string // what it logs once it serves
	logDir  string
	runs    []*process
}

// process is one run of a Server.
type process struct {
	pid     int
	logPath string
	exited  chan struct{}
	err     error // set before exited is closed
	ended   bool  // the test knows of the exit
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

var crash = regexp.MustCompile(`(?m)^.*(DATA RACE|^panic: |^fatal error: |\[PANIC\]|Recovered from panic).*$`)

func newServer(t testing.TB, dir, config, ready string, command ...string) *Server {
	t.Helper()
	s := &Server{Config: config, t: t, dir: dir, command: command, ready: ready, logDir: t.TempDir()}
	t.Cleanup(s.review)
	t.Cleanup(s.Stop)
	return s
}

func (s *Server) name() string { return filepath.Base(s.command[0]) }

func (s *Server) current() *process { return s.runs[len(s.runs)-1] }

// launch starts the program, and reports whether it came to serve.
func (s *Server) launch() bool {
	s.t.Helper()
	// A file, unlike a pipe, holds a line as soon as the program has written it.
	log, err := os.CreateTemp(s.logDir, "log")
	must(s.t, err)
	defer log.Close()
	cmd := exec.Command(s.command[0], s.command[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.dir, environment(), log, log, processAttributes()
	must(s.t, cmd.Start())
	p := &process{pid: cmd.Process.Pid, logPath: log.Name(), exited: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	s.runs = append(s.runs, p)
	return s.await(0, s.ready) != ""
}

func (s *Server) start() {
	s.t.Helper()
	if !s.launch() {
		s.t.Fatalf("%s did not start: %v", s.name(), s.current().err)
	}
}

// await returns the first line to match after offset, or "" if the program exits.
func (s *Server) await(offset int, pattern string) (line string) {
	s.t.Helper()
	expression := regexp.MustCompile(`(?m)^.*(?:` + pattern + `).*$`)
	Eventually(s.t, func() error {
		running := s.current().running()
		if line = expression.FindString(s.Log()[offset:]); line == "" && running {
			return fmt.Errorf("%s has not logged %q", s.name(), pattern)
		}
		s.current().ended = s.current().ended || line == ""
		return nil
	})
	return line
}

// Log returns all that the program has printed since it was last started.
func (s *Server) Log() string {
	s.t.Helper()
	text, err := os.ReadFile(s.current().logPath)
	must(s.t, err)
	return string(text)
}

// WaitLog waits until a line of Log matches a regular expression, and returns it.
func (s *Server) WaitLog(pattern string) string {
	s.t.Helper()
	return s.waitLogFrom(0, pattern)
}

func (s *Server) waitLogFrom(offset int, pattern string) string {
	s.t.Helper()
	line := s.await(offset, pattern)
	if line == "" {
		s.t.Fatalf("%s exited without logging %q", s.name(), pattern)
	}
	return line
}

// PID returns the process's id.
func (s *Server) PID() int { return s.current().pid }

// Kill ends the program as a crash would, with SIGKILL.
func (s *Server) Kill() {
	s.t.Helper()
	s.end(syscall.SIGKILL)
}

// Stop ends the program in good order, with SIGTERM.
func (s *Server) Stop() {
	s.t.Helper()
	s.end(syscall.SIGTERM)
}

// Restart starts the program again, after a Stop if it still runs, and waits
// until it serves.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	s.start()
}

func (s *Server) end(signal syscall.Signal) {
	s.t.Helper()
	if len(s.runs) == 0 || s.current().ended {
		return
	}
	p := s.current()
	p.ended = true
	if !p.running() {
		s.t.Errorf("%s exited by itself: %v", s.name(), p.err)
		return
	}
	// The process leads a group, which takes in the workers that NSD forks.
	defer func() {
		if p.running() {
			_ = syscall.Kill(-p.pid, syscall.SIGKILL) // it may just have exited
			<-p.exited
		}
	}()
	target := p.pid
	if signal == syscall.SIGKILL {
		target = -p.pid
	}
	must(s.t, syscall.Kill(target, signal))
	Eventually(s.t, func() error {
		if p.running() {
			return errors.New(s.name() + " does not stop")
		}
		return nil
	})
}

// review fails the test if any run crashed, and shows the logs of a failed test.
func (s *Server) review() {
	s.t.Helper()
	logs := make([][]byte, len(s.runs))
	for i, p := range s.runs {
		var err error
		logs[i], err = os.ReadFile(p.logPath)
		must(s.t, err)
		if line := crash.Find(logs[i]); line != nil {
			s.t.Errorf("%s logged: %s", s.name(), line)
		}
	}
	if s.t.Failed() {
		for i, log := range logs {
			s.t.Logf("log of %s, run %d:\n%s", s.name(), i+1, abridge(log))
		}
	}
}

func abridge(log []byte) string {
	const keep = 32 << 10
	if len(log) <= 2*keep {
		return string(log)
	}
	return fmt.Sprintf("%s\n[%d bytes left out]\n%s", log[:keep], len(log)-2*keep, log[len(log)-keep:])
}
