package fleet

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/zonecut/zonecut/internal/store"
)

// HTTPRequest is one that a replica has received.
type HTTPRequest struct {
	Method string      `json:"method"`
	URL    string      `json:"url"`
	Header http.Header `json:"header"`
	Body   []byte      `json:"body"`
	From   string      `json:"from"`
	// Certificate is the client's, whose key the replica has seen proof of.
	Certificate []byte `json:"certificate,omitempty"`
}

// HTTPReply is the leader's response.
type HTTPReply struct {
	Status  int         `json:"status"`
	Header  http.Header `json:"header"`
	Gzipped []byte      `json:"gzipped"`
}

// HTTPTopic passes HTTP requests on.
type HTTPTopic = Topic[HTTPRequest, HTTPReply]

const (
	maxHTTPBody = 128 << 10
	// maxGzipped leaves room for base64 and the headers.
	maxGzipped = store.MaxMessage / 3 * 2
)

// ReadHTTP takes a request's body, and leaves its credentials behind.
func ReadHTTP(w http.ResponseWriter, r *http.Request) (HTTPRequest, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxHTTPBody))
	request := HTTPRequest{Method: r.Method, URL: r.URL.RequestURI(), Header: r.Header.Clone(), Body: body, From: r.RemoteAddr}
	request.Header.Del("Authorization")
	request.Header.Del("Cookie")
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		request.Certificate = r.TLS.PeerCertificates[0].Raw
	}
	return request, err
}

// AnswerHTTP returns what has a handler answer the requests that are passed on.
func AnswerHTTP(handler http.Handler) func(context.Context, HTTPRequest) HTTPReply {
	return func(ctx context.Context, passed HTTPRequest) HTTPReply {
		w := newRecorder()
		// Without a host before it, the path //a/b would become /b, which the other replica has not screened.
		r, err := http.NewRequestWithContext(ctx, passed.Method, "http://leader"+passed.URL, bytes.NewReader(passed.Body))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return w.reply()
		}
		maps.Copy(r.Header, passed.Header)
		r.RemoteAddr = passed.From
		if certificate, err := x509.ParseCertificate(passed.Certificate); err == nil {
			r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{certificate}}
		}
		handler.ServeHTTP(w, r)
		if reply := w.reply(); len(reply.Gzipped) <= maxGzipped {
			return reply
		}
		w = newRecorder()
		http.Error(w, "the reply is too large to pass between replicas: ask the leader itself", http.StatusBadGateway)
		return w.reply()
	}
}

// lastWords is how long a response may take once its term has ended.
const lastWords = time.Second

// ServeWithin has a handler serve a request within a term. A client that stalls
// cannot outlast that, and so keep the replica from following the next leader.
func ServeWithin(term context.Context, handler http.Handler, w http.ResponseWriter, r *http.Request) {
	conn, cut := http.NewResponseController(w), make(chan struct{})
	stop := context.AfterFunc(term, func() {
		defer close(cut)
		end := time.Now().Add(lastWords)
		_, _ = conn.SetReadDeadline(end), conn.SetWriteDeadline(end) // what has no deadlines does not stall
	})
	defer func() {
		if !stop() {
			<-cut // w must not be used after this returns
		}
	}()
	handler.ServeHTTP(w, r.WithContext(term))
}

// Send writes the reply as a response.
func (h HTTPReply) Send(w http.ResponseWriter) {
	maps.Copy(w.Header(), h.Header)
	w.WriteHeader(h.Status)
	if body, err := gzip.NewReader(bytes.NewReader(h.Gzipped)); err == nil {
		_, _ = io.Copy(w, body) // the caller has gone
	}
}

type recorder struct {
	*gzip.Writer
	status int
	header http.Header
	body   bytes.Buffer
}

func newRecorder() *recorder {
	w := &recorder{status: http.StatusOK, header: http.Header{}}
	w.Writer = gzip.NewWriter(&w.body)
	return w
}

func (w *recorder) Header() http.Header    { return w.header }
func (w *recorder) WriteHeader(status int) { w.status = status }

func (w *recorder) reply() HTTPReply {
	_ = w.Close() // a buffer takes everything
	return HTTPReply{Status: w.status, Header: w.header, Gzipped: w.body.Bytes()}
}
