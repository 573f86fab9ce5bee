package fleet

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	clog "github.com/coredns/coredns/plugin/pkg/log"

	"github.com/zonecut/zonecut/internal/store"
)

// election stands in for the store of all replicas. The test says who leads.
type election struct {
	mu     sync.Mutex
	answer func(request []byte) []byte
	events []string
}

type seat struct {
	store.Shared
	*election
	won chan context.Context
}

func (s seat) Campaign(ctx context.Context, lead func(context.Context)) {
	for {
		select {
		case <-ctx.Done():
			return
		case won := <-s.won:
			term, end := context.WithCancel(won)
			stop := context.AfterFunc(ctx, end)
			lead(term)
			stop()
			end()
		}
	}
}

func (s seat) Answer(term context.Context, answer func(context.Context, []byte) []byte) {
	s.mu.Lock()
	s.answer = func(request []byte) []byte { return answer(term, request) }
	s.mu.Unlock()
	<-term.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answer = nil
}

func (s seat) Ask(ctx context.Context, request []byte) ([]byte, error) {
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		s.mu.Lock()
		answer := s.answer
		s.mu.Unlock()
		if answer != nil {
			return answer(request), nil
		}
	}
	return nil, store.ErrNoLeader
}

func (e *election) replica(t *testing.T) (r *Replica, elect func() (depose func())) {
	won := make(chan context.Context)
	r = New(seat{election: e, won: won}, clog.NewWithPlugin("test"))
	r.Start()
	t.Cleanup(func() { _ = r.Close() })
	return r, func() func() {
		term, end := context.WithCancel(t.Context())
		won <- term
		synctest.Wait()
		return func() { end(); synctest.Wait() }
	}
}

func (e *election) note(event string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.events = append(e.events, event)
}

// want checks the events since the last call.
func (e *election) want(t *testing.T, want string) {
	t.Helper()
	synctest.Wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	if got := strings.Join(e.events, ", "); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	e.events = nil
}

type holder struct {
	*election
	name string
	lead func() error
}

func (h *holder) Lead() error { h.note(h.name + " leads"); return h.lead() }
func (h *holder) Follow()     { h.note(h.name + " follows") }

func (e *election) join(t *testing.T, r *Replica, name string, lead func() error) (leave func()) {
	leave, err := r.Join(&holder{e, name, lead})
	if err != nil {
		t.Fatal(err)
	}
	return leave
}

func works() error { return nil }

func TestNothingOfATermOutlivesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var e election
		r, elect := e.replica(t)
		e.join(t, r, "a", works)
		go r.WhileLeading(t.Context(), func(ctx context.Context) { e.note("work"); <-ctx.Done(); e.note("rest") })
		e.want(t, "a follows")

		depose := elect()
		leave := e.join(t, r, "b", works)
		e.want(t, "a leads, work, b leads")
		request, done, leading := r.Enter(t.Context())
		depose()
		e.want(t, "rest")
		if !leading || request.Err() == nil || r.Leads() {
			t.Error("a request is not bound to its term")
		}
		done()
		e.want(t, "b follows, a follows")

		leave()
		elect()
		e.want(t, "a leads, work")
	})
}

func TestAReplicaThatCannotTakeOverStandsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var e election
		r, elect := e.replica(t)
		e.join(t, r, "a", works)
		e.join(t, r, "b", func() error { return errors.New("damaged") })
		go r.WhileLeading(t.Context(), func(context.Context) { e.note("work") })
		elect()
		time.Sleep(setback)
		e.want(t, "a follows, b follows, a leads, b leads, b follows, a follows")
	})
}

func TestAHolderLeavesDuringItsLead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var e election
		r, elect := e.replica(t)
		closed := make(chan error)
		leave := e.join(t, r, "large", func() error { return <-closed })
		elect()
		leave()
		closed <- errors.New("closed")
		if synctest.Wait(); !r.Leads() {
			t.Error("a holder that has gone keeps the replica from leading")
		}
	})
}

func TestTopics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var e election
		a, electA := e.replica(t)
		b, electB := e.replica(t)
		topic := func(r *Replica, name string) *Topic[string, string] {
			return NewTopic(r, "greeting", func(_ context.Context, request string) string {
				if request == "" {
					panic("a bug")
				}
				return request + " at " + name
			})
		}
		atB := topic(b, "b")
		atB.Open()
		ask := func(request string) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			reply, err := atB.Ask(ctx, request)
			if err != nil {
				reply = err.Error()
			}
			e.note(reply)
		}
		ask("early")
		e.want(t, store.ErrNoLeader.Error())
		depose := electA()
		ask("stray")
		e.want(t, "the leader cannot answer: its Corefile has no greeting")

		shutOld, shut := topic(a, "the old a").Open(), topic(a, "a").Open()
		shutOld()
		ask("hello")
		ask("")
		e.want(t, "hello at a, the leader cannot answer: it has failed; see its log")

		// A leader that stops shuts its topics first.
		shut()
		go ask("late")
		synctest.Wait()
		depose()
		electB()
		time.Sleep(topicGrace)
		e.want(t, "late at b")
	})
}

func TestStrangersAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var e election
		a, elect := e.replica(t)
		b, _ := e.replica(t)
		release := make(chan struct{})
		answer := func(context.Context, string) int { <-release; return 0 }
		topics := map[string]*Topic[string, int]{}
		for _, name := range []string{"update one.", "update two.", "notify one."} {
			NewTopic(a, name, answer).Open()
			topics[name] = NewTopic(b, name, answer)
		}
		elect()
		topic := topics["update one."]
		from := func(host byte, stream bool) Stranger {
			return Stranger{netip.AddrFrom4([4]byte{127, 0, 0, host}), stream}
		}
		for range strangersAtOnce {
			go topic.AskForStranger(t.Context(), from(1, false), "") //nolint:errcheck // they only take the places
		}
		synctest.Wait()
		if _, err := topic.AskForStranger(t.Context(), from(2, false), ""); !errors.Is(err, ErrBusy) {
			t.Errorf("one too many at once: %v", err)
		}
		close(release)
		time.Sleep(strangerBurst)
		for i, c := range []struct {
			topic      string
			from       Stranger
			size, want int
		}{
			{"update one.", from(1, false), 0, 256},
			{"update one.", from(2, false), 0, 256},
			{"update two.", from(3, false), 0, 0},
			{"update one.", from(1, true), 60 << 10, 4},
			{"notify one.", from(1, false), 0, 256},
		} {
			passed := 0
			for range 300 {
				if _, err := topics[c.topic].AskForStranger(t.Context(), c.from, strings.Repeat("x", c.size)); err == nil {
					passed++
				}
			}
			if passed != c.want {
				t.Errorf("flood %d: %d requests passed, want %d", i, passed, c.want)
			}
		}
		if _, err := topic.Ask(t.Context(), ""); err != nil {
			t.Errorf("after the floods a child got %v", err)
		}
	})
}

func TestHTTPIsPassedOnWithoutCredentials(t *testing.T) {
	answer := AnswerHTTP(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusTeapot)
		_, _ = io.Copy(w, io.MultiReader(strings.NewReader(r.URL.Path+r.URL.RawQuery+r.Header.Get("Authorization")+" "), r.Body))
	}))
	r, w := httptest.NewRequest(http.MethodPost, "//a/path?q=1", strings.NewReader("body")), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer secret")
	request, err := ReadHTTP(w, r)
	if answer(t.Context(), request).Send(w); err != nil || w.Code != http.StatusTeapot || w.Body.String() != "//a/pathq=1 body" {
		t.Errorf("got %d %q, %v", w.Code, w.Body, err)
	}
	if _, err := ReadHTTP(w, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("x", maxHTTPBody+1)))); err == nil {
		t.Error("a body over the limit was taken")
	}
}

func TestAStalledClientDoesNotProlongATerm(t *testing.T) {
	term, end := context.WithCancel(t.Context())
	defer end()
	served := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(served)
		ServeWithin(term, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			end()
			for err, chunk := error(nil), make([]byte, 1<<16); err == nil; {
				_, err = w.Write(chunk)
			}
		}), w, r)
	}))
	defer server.Close()
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n")
	select {
	case <-served:
	case <-time.After(time.Minute):
		t.Error("the handler still waits for its client")
	}
}
