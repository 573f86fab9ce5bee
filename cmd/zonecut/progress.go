package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const (
	// progressDelay keeps quick work silent.
	progressDelay    = 500 * time.Millisecond
	progressInterval = 200 * time.Millisecond
	progressBarWidth = 20
	clearLine        = "\r\x1b[K"
)

// progress is one line on standard error that tells how long work is going.
// Unless that is a terminal it prints nothing. It is safe for concurrent use.
type progress struct {
	// stop takes the line away. Call it before printing a result; a second call does nothing.
	stop func()

	mu          sync.Mutex
	doing       string
	done, total int64
}

// startProgress shows what a command is doing, and for how long it has.
func startProgress(cmd *cobra.Command, doing string) *progress {
	out := cmd.ErrOrStderr()
	if terminalWidth(out) == 0 {
		return &progress{stop: func() {}}
	}
	return drawProgress(out, func() int { return terminalWidth(out) }, doing)
}

// startStreamProgress is startProgress for a command that writes to standard
// output meanwhile. It is silent if that is a terminal, or a pipe to a program
// that may print there.
func startStreamProgress(cmd *cobra.Command, doing string) *progress {
	if file, ok := cmd.OutOrStdout().(*os.File); ok {
		if info, err := file.Stat(); err != nil || info.Mode()&(os.ModeNamedPipe|os.ModeSocket) != 0 || terminalWidth(file) > 0 {
			return &progress{stop: func() {}}
		}
	}
	return startProgress(cmd, doing)
}

// terminalWidth is 0 for what is no terminal, or one that cannot clear a line.
func terminalWidth(out io.Writer) int {
	file, ok := out.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return 0
	}
	width, _, err := term.GetSize(int(file.Fd()))
	if err == nil && width == 0 { // nobody has told it its size
		return 80
	}
	return max(width, 0)
}

func drawProgress(out io.Writer, width func() int, doing string) *progress {
	p, started, stopping := &progress{doing: doing}, time.Now(), make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for wait, last := progressDelay, ""; ; wait = progressInterval {
			select {
			case <-stopping:
				if last != "" {
					_, _ = io.WriteString(out, clearLine) // the work does not depend on it
				}
				return
			case <-time.After(wait):
			}
			// A line that wraps cannot be drawn over.
			if line := p.line(time.Since(started), width()-1); line != last {
				_, _ = io.WriteString(out, clearLine+line)
				last = line
			}
		}
	})
	p.stop = sync.OnceFunc(func() { close(stopping); drawing.Wait() })
	return p
}

// step begins another part of the work, which is not counted yet.
func (p *progress) step(doing string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.doing, p.done, p.total = doing, 0, 0
}

// expect gives the present step a bar, which is full after so many bytes.
func (p *progress) expect(total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.total = total
}

// Write counts bytes, for io.TeeReader and io.MultiWriter.
func (p *progress) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done += int64(len(data))
	return len(data), nil
}

// line fits the state into a width, at the cost of the words before the figures.
func (p *progress) line(elapsed time.Duration, width int) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	figures := ""
	if p.total > 0 {
		done := min(p.done, p.total)
		if width >= 3*progressBarWidth {
			figures = fmt.Sprintf("  [%-*s]", progressBarWidth, strings.Repeat("#", int(progressBarWidth*done/p.total)))
		}
		figures += fmt.Sprintf(" %3d%%", 100*done/p.total)
	}
	if p.done > 0 || p.total > 0 {
		figures += "  " + byteSize(p.done)
	}
	figures += "  " + elapsed.Truncate(time.Second).String()
	doing := printable(p.doing)
	if room := width - len(figures); len(doing) > room {
		doing = doing[:max(room-3, 0)] + "..."
	}
	line := doing + figures
	return line[:max(min(len(line), width), 0)]
}

func byteSize(n int64) string {
	switch {
	case n >= 1e9:
		return fmt.Sprintf("%.2f GB", float64(n)/1e9)
	case n >= 1e6:
		return fmt.Sprintf("%.1f MB", float64(n)/1e6)
	}
	return fmt.Sprintf("%d kB", n/1e3)
}
