package statuspage

import (
	"cmp"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"io"
	"io/fs"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/zonecut/zonecut/internal/display"
)

var (
	//go:embed templates/*.html
	sources embed.FS
	//go:embed style.css
	styleSource string
)

// Page is an Overview, a ZoneDetail, a Child, a Search, a Trail or a Failure.
type Page interface {
	frame(server Server) frame
}

// frame is a page as its template takes it.
type frame struct {
	Server
	template     string
	Title, Query string
	Page         Page
	Board        board
}

func (o Overview) frame(server Server) frame {
	b := boardOf(server, o.Zones, OverviewItems)
	return frame{template: "overview", Title: b.Headline(), Board: b}
}

func (z ZoneDetail) frame(server Server) frame {
	return frame{template: "zone", Title: z.Name.String(), Board: boardOf(server, []Zone{z.Zone}, DetailItems)}
}

func (c Child) frame(Server) frame {
	return frame{template: "child", Title: c.Name.String(), Board: board{Held: first(c.Held, len(c.Held)), Queued: first(c.Queued, len(c.Queued))}}
}

func (s Search) frame(Server) frame {
	return frame{template: "search", Title: "Search", Query: s.Query}
}

func (Trail) frame(Server) frame { return frame{template: "trail", Title: "Verdicts"} }

func (f Failure) frame(Server) frame {
	return frame{template: "failure", Title: http.StatusText(f.Status)}
}

// oneLine leaves a source without line ends, so that any in a page came from outside.
func oneLine(source string) string {
	return regexp.MustCompile(`\s*\n\s*`).ReplaceAllString(source, " ")
}

var style = sync.OnceValue(func() string { return oneLine(styleSource) })

func clock(now time.Time) template.FuncMap {
	return template.FuncMap{"relative": func(t time.Time) string { return relative(t, now) }}
}

var templates = sync.OnceValues(func() (*template.Template, error) {
	var text strings.Builder
	err := fs.WalkDir(sources, "templates", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		source, err := sources.ReadFile(path)
		text.Write(source)
		return err
	})
	if err != nil {
		return nil, err
	}
	return template.New("").Funcs(clock(time.Time{})).Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style()) },
		"stamp": display.Time, "number": number, "count": count, "difference": difference, "nameWord": nameWord, "shellWord": shellWord,
		"tone": func(word any) string { return tone(fmt.Sprint(word)) },
		"command": func(does string, words ...string) command {
			return command{does, "zonecut " + strings.Join(words, " ")}
		},
	}).Parse(oneLine(text.String()))
})

// Write answers a request with a page.
func Write(w http.ResponseWriter, server Server, page Page) {
	text, err := render(server, page)
	if err != nil {
		http.Error(w, "the page cannot be made: "+display.Text(err.Error()), http.StatusInternalServerError)
		return
	}
	digest := sha256.Sum256([]byte(style()))
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'sha256-"+base64.StdEncoding.EncodeToString(digest[:])+
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
	failure, _ := page.(Failure)
	w.WriteHeader(cmp.Or(failure.Status, http.StatusOK))
	_, _ = io.WriteString(w, text) // the caller has gone
}

func render(server Server, page Page) (string, error) {
	all, err := templates()
	if err == nil {
		all, err = all.Clone()
	}
	if err != nil {
		return "", err
	}
	f := page.frame(server)
	f.Server, f.Page = server, page
	var out strings.Builder
	err = all.Funcs(clock(server.Now)).ExecuteTemplate(&out, f.template, f)
	// Escaping for HTML leaves in what reverses, hides or mimics text.
	return display.Text(strings.TrimSpace(out.String())) + "\n", err
}
