package admin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/parent"
)

func TestWordsAreAllOrNone(t *testing.T) {
	api := new(API)
	for i := range maxWords + 1 {
		api.Zone(dnsname.MustParse(fmt.Sprintf("z%03d", i))).Parent = new(parent.Parent)
	}
	for start, want := range map[string]int{"z": 0, "Z0": maxWords, "z1": 1, "y": 0} {
		words, err := api.listWords(httptest.NewRequest(http.MethodGet, "/?kind=parent-zones&start="+start, nil))
		if err != nil || len(words) != want {
			t.Errorf("%q gives %d words (%v), want %d", start, len(words), err, want)
		}
	}
}
