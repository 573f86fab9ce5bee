package test

import (
	"cmp"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/testbed"
)

// asBrowser sends a request with a password, unless that is "", and with headers as names and values in turn.
func asBrowser(t testing.TB, method, addr, path, password string, headers ...string) (reply http.Response, body string) {
	t.Helper()
	request, err := http.NewRequest(method, "http://"+addr+path, nil)
	if err != nil {
		t.Fatal(err)
	}
	if password != "" {
		request.SetBasicAuth("anyone", password)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return *response, string(text)
}

func lacking(page string, texts ...string) error {
	for _, text := range texts {
		if !strings.Contains(page, text) {
			_, main, _ := strings.Cut(page, "</style>")
			return fmt.Errorf("no %q in\n%s", text, cmp.Or(main, page))
		}
	}
	return nil
}

func (s *troubled) testPageAccess(t *testing.T) {
	const get, post, bearer = http.MethodGet, http.MethodPost, "Bearer " + pageToken
	for _, c := range []struct {
		method, path, password string
		headers                []string
		status                 int
		challenge              string
	}{
		{get, "/", "", nil, 401, "Basic"},
		{get, "/child?name=child.example", pageToken + "x", nil, 401, "Basic"},
		{get, "/", pageToken, nil, 200, ""},
		{get, "/", "", []string{"Authorization", bearer}, 200, ""},
		{get, "/zone?name=nothing", pageToken, nil, 404, ""},
		{get, "/child?name=a..b", pageToken, nil, 400, ""},
		{get, "/verdicts?before=noon", pageToken, nil, 400, ""},
		// A password that the browser has stored opens nothing but the pages.
		{post, "/", pageToken, nil, 401, "Bearer"},
		{post, "/v1/keys/revoke?child=child.example&id=all", pageToken, nil, 401, "Bearer"},
		{get, "/v1/backup", pageToken, nil, 401, "Bearer"},
		{get, "/zone/../v1/zones", pageToken, nil, 401, "Bearer"},
		{post, "/v1/keys/revoke?child=child.example&id=all", "", []string{"Authorization", bearer, "Sec-Fetch-Site", "cross-site"}, 403, ""},
	} {
		reply, body := asBrowser(t, c.method, s.admin, c.path, c.password, c.headers...)
		if scheme, _, _ := strings.Cut(reply.Header.Get("WWW-Authenticate"), " "); reply.StatusCode != c.status || scheme != c.challenge {
			t.Errorf("%+v: %s, %v\n%s", c, reply.Status, reply.Header, body)
		}
		if strings.Contains(body, "<html") != strings.HasPrefix(reply.Header.Get("Content-Security-Policy"), "default-src 'none'; ") {
			t.Errorf("%+v: the headers are %v", c, reply.Header)
		}
	}
	operatorOf(t, s.dir).says("trusted", "keys", "list", "child.example")
}

func (s *troubled) testPageSearch(t *testing.T) {
	link := regexp.MustCompile(`<li><a class="name" href="(\w+)\?name=([^"]*)"`)
	const asPasted = " Child.Example "
	for query, want := range map[string]string{
		asPasted:            "child?name=child.example.",
		"shop.test.":        "zone?name=shop.test.",
		"":                  "./",
		"www.child.example": "child child.example.",
		"sib.example":       "child sibling.example.",
		"sib":               "child sibling.example. child sibling.registry.test.",
		"ro":                "zone broken.test. zone rolling.test.",
		"w.example":         "",
		"bücher":            "",
	} {
		reply, body := asBrowser(t, http.MethodGet, s.admin, "/search?q="+url.QueryEscape(query), pageToken)
		got := reply.Header.Get("Location")
		for _, match := range link.FindAllStringSubmatch(body, -1) {
			got += " " + match[1] + " " + match[2]
		}
		if strings.TrimSpace(got) != want || reply.StatusCode >= 400 {
			t.Errorf("%q gives %s with %q, want %q", query, reply.Status, got, want)
		}
	}

	// The trail is followed a verdict at a time, to its end.
	var verdicts []string
	for next := "verdicts?child=child.example&limit=1"; next != "" && len(verdicts) < 10; {
		_, body := asBrowser(t, http.MethodGet, s.admin, "/"+next, pageToken)
		if match := regexp.MustCompile(`class="tag \w*">(\w+)`).FindStringSubmatch(body); match != nil {
			verdicts = append(verdicts, match[1])
		}
		_, next, _ = strings.Cut(body, `rel="next" href="`)
		next, _, _ = strings.Cut(html.UnescapeString(next), `"`)
	}
	if got := fmt.Sprint(verdicts); got != "[refused held applied]" {
		t.Errorf("the trail has %s", got)
	}
}

// testPageInChromium loads more views, and leaves screenshots, if ZONECUT_SHOTS names a folder.
func (s *troubled) testPageInChromium(t *testing.T) {
	const wide, narrow, dark = "--window-size=1200,", "--window-size=500,", "--blink-settings=preferredColorScheme=0"
	type view struct {
		name, addr, path string
		flags, texts     []string
	}
	views := []view{
		{"overview", s.admin, "/", []string{wide + "2500"}, []string{
			"<title>4 problems, 3 decisions waiting", "&lt;script&gt;document.title", `&lt;script&gt;alert\(1\)&lt;/script&gt;\027[2j\010`,
			"&lt;img", "zonecut changes approve", `aria-current="step">submit`,
		}},
		{"group-dark", s.agentAdmin, "/zone?name=shop.example", []string{wide + "1500", dark}, []string{
			`<li class="done">regroup</li><li class="done">add keys</li><li class="done">add DS</li><li aria-current="step">add NS</li><li>confirm</li>`,
			"agent.b.example.", "OPERATIONAL",
		}},
	}
	shots := os.Getenv("ZONECUT_SHOTS")
	if shots != "" {
		views = append(views,
			view{"overview-narrow-dark", s.admin, "/", []string{narrow + "2400", dark}, nil},
			view{"search", s.admin, "/search?q=" + url.QueryEscape(`"><img src=x>`+hostileText), []string{wide + "400"}, []string{"&lt;img src=x&gt;"}},
			view{"child", s.admin, "/child?name=child.example", []string{wide + "1300"}, nil},
			view{"hostile-child-narrow", s.admin, "/child?name=" + url.QueryEscape(hostileChild), []string{narrow + "1100"}, nil},
			view{"agent-narrow", s.agentAdmin, "/", []string{narrow + "1200"}, nil})
	}
	foreign := regexp.MustCompile(`<(script|img|iframe)|[^\x20-\x7e\n·]`)
	for _, v := range views {
		if shots != "" {
			v.flags = append(v.flags, "--screenshot="+filepath.Join(shots, v.name+".png"))
		}
		dom, console := testbed.Browse(t, "http://anyone:"+pageToken+"@"+v.addr+v.path, v.flags...)
		if err := lacking(dom, append(v.texts, "This page changes nothing")...); err != nil {
			t.Errorf("%s: %v", v.name, err)
		}
		if found := foreign.FindString(dom); found != "" || len(console) > 0 {
			t.Errorf("%s has %q, and the console %q", v.name, found, console)
		}
	}
}

// settleByPage pastes the page's commands into a shell.
func (s *troubled) settleByPage() {
	t := s.t
	_, page := asBrowser(t, http.MethodGet, s.admin, "/", pageToken)
	line := func(start string) string {
		match := regexp.MustCompile(`<code class="copy">(` + start + `[^<]*)`).FindStringSubmatch(page)
		if match == nil {
			t.Fatal(lacking(page, start))
		}
		return html.UnescapeString(match[1]) + "\n"
	}
	script := line("export") + line("zonecut changes approve") + line("zonecut keys trust") + line("zonecut signer ds-seen")
	out, err := testbed.Run(t, "sh", "-ec", `PATH="$0"; `+script, filepath.Dir(testbed.Binaries(t).Zonecut))
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	s.wantDSTag(2)
	if keys := jsonOf[[]childkey.Info](operatorOf(t, s.dir), "keys", "list", hostileChild); len(keys) != 1 || keys[0].State != childkey.Trusted {
		t.Errorf("the keys are %+v", keys)
	}
	s.awaitPage(s.admin, "/", "<title>4 problems &middot;")
	s.awaitPage(s.admin, "/zone?name=example", "Nothing needs attention")
	s.awaitMetric(0, "coredns_ddnsrecv_children_awaiting_operator", `zone="example."`)
}
