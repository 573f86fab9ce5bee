package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

const (
	origin = "tld."
	// While queries are counted, the server has one core and dnsperf the other.
	serverCore, clientCore = "0", "1"
	startWithin            = 5 * time.Minute
	ticksPerSecond         = 100
)

// server is a program under measurement.
type server struct {
	name, dir string
	// addr takes queries, and updates the UPDATEs.
	addr, updates string
	command       []string
	// signs is set if it is ready only once the zone is signed.
	signs bool

	process *exec.Cmd
	exited  chan struct{}
	// took is the time from its start to its first answer.
	took time.Duration
}

func freePort() (port int, err error) {
	for range 100 {
		var tcp *net.TCPListener
		if tcp, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}); err != nil {
			return 0, err
		}
		port, _ = strconv.Atoi(portOf(tcp.Addr().String()))
		udp, err := net.ListenPacket("udp4", tcp.Addr().String())
		if _ = tcp.Close(); err == nil {
			return port, udp.Close()
		}
	}
	return 0, errors.New("there is no free port")
}

func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

// start returns once the server answers for the zone.
func (r *run) start(s *server, oneCore bool) error {
	progress("starting %s", s.name)
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	command := s.command
	if oneCore {
		command = append([]string{"taskset", "-c", serverCore}, command...)
	}
	process, exited := exec.Command(command[0], command[1:]...), make(chan struct{})
	process.Dir, process.Stdout, process.Stderr = s.dir, log, log
	process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // NSD forks
	began := time.Now()
	if err := process.Start(); err != nil {
		return err
	}
	s.process, s.exited = process, exited
	go func() { _ = process.Wait(); close(exited) }()
	for !s.answers() {
		select {
		case <-exited:
			return fmt.Errorf("%s has exited:\n%s", s.name, s.log())
		case <-r.ctx.Done():
			return r.ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
		if time.Since(began) > startWithin {
			return fmt.Errorf("%s does not answer:\n%s", s.name, s.log())
		}
	}
	s.took = time.Since(began)
	return nil
}

func (s *server) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "log")) // only shown
	return string(text[max(0, len(text)-4096):])
}

func (s *server) answers() bool {
	query := new(dns.Msg).SetQuestion(origin, dns.TypeSOA).SetEdns0(1232, true)
	reply, _, err := (&dns.Client{Timeout: 50 * time.Millisecond}).Exchange(query, s.addr)
	return err == nil && reply.Rcode == dns.RcodeSuccess && (!s.signs || len(reply.Answer) > 1)
}

func (s *server) stop() {
	if s.process == nil {
		return
	}
	_ = syscall.Kill(-s.process.Process.Pid, syscall.SIGKILL) // it may have exited
	<-s.exited
	s.process = nil
}

// family lists a process and its descendants.
func family(pid string) []string {
	all := []string{pid}
	lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children") // the pattern is sound
	for _, list := range lists {
		children, _ := os.ReadFile(list) // the thread may have ended
		for child := range strings.FieldsSeq(string(children)) {
			all = append(all, family(child)...)
		}
	}
	return all
}

func kilobytes(path, field string) float64 {
	text, _ := os.ReadFile(path) // the process may have ended
	match := regexp.MustCompile(`(?m)^` + field + `:\s+(\d+) kB`).FindSubmatch(text)
	if match == nil {
		return 0
	}
	number, _ := strconv.ParseFloat(string(match[1]), 64)
	return number
}

// memory returns the megabytes that are resident, and the most that have been.
// Of a server with several processes, the largest counts: they share the zone.
func (s *server) memory() (resident, peak float64) {
	for _, pid := range family(strconv.Itoa(s.process.Process.Pid)) {
		status := "/proc/" + pid + "/status"
		resident, peak = max(resident, kilobytes(status, "VmRSS")), max(peak, kilobytes(status, "VmHWM"))
	}
	return resident * 1024 / 1e6, peak * 1024 / 1e6
}

// cpuTime is what a process and its descendants have used.
func cpuTime(pid int) (used time.Duration) {
	for _, member := range family(strconv.Itoa(pid)) {
		used += ownCPUTime(member)
	}
	return used
}

func ownCPUTime(pid string) (used time.Duration) {
	text, _ := os.ReadFile("/proc/" + pid + "/stat") // the process may have ended
	const user, system = 11, 12
	if fields := strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:])); len(fields) > system {
		for _, field := range fields[user : system+1] {
			ticks, _ := strconv.Atoi(field)
			used += time.Duration(ticks) * time.Second / ticksPerSecond
		}
	}
	return used
}
