package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/zonefile"
)

func (a *API) listKeys(r *http.Request) ([]childkey.Info, error) {
	zones, child, err := a.selected(r, needsKeys)
	keys := []childkey.Info{}
	for i := 0; err == nil && i < len(zones); i++ {
		var own []childkey.Info
		own, err = zones[i].Keys.List(r.Context(), child)
		keys = append(keys, own...)
	}
	return keys, err
}

// NewKey is the body of AddKey.
type NewKey struct {
	// Record is the child's KEY record, as a line of a zone file.
	Record string `json:"record"`
}

func (a *API) addKey(r *http.Request) ([]childkey.Info, error) {
	z, child, err := a.child(r, needsKeys)
	if err != nil {
		return nil, err
	}
	var body NewKey
	var key dnskey.Public
	if err = json.NewDecoder(r.Body).Decode(&body); err == nil {
		key, err = parseKey(body.Record, child)
	}
	if err != nil {
		return nil, failure(http.StatusBadRequest, "%v", err)
	}
	added, err := z.Keys.Add(r.Context(), child, key, caller(r))
	return []childkey.Info{added}, err
}

func parseKey(text string, child dnsname.Name) (key dnskey.Public, err error) {
	count := 0
	err = zonefile.Parse(strings.NewReader(text), "record", dnsname.Root, func(record zonefile.Record) (err error) {
		if count++; record.Name != child || record.Type != dns.TypeKEY {
			return errors.New("it is no KEY record of " + child.String())
		}
		key, err = dnskey.ParsePublic(record.Rdata)
		return err
	})
	if err == nil && count != 1 {
		err = errors.New("give exactly one KEY record")
	}
	return key, err
}

func (a *API) trustKey(r *http.Request) ([]childkey.Info, error) {
	z, child, err := a.child(r, needsKeys)
	if err != nil {
		return nil, err
	}
	trusted, err := z.Keys.Trust(r.Context(), child, r.URL.Query().Get("id"), caller(r))
	return []childkey.Info{trusted}, err
}

func (a *API) revokeKey(r *http.Request) ([]childkey.Info, error) {
	z, child, err := a.child(r, needsKeys)
	if err != nil {
		return nil, err
	}
	return z.Keys.Revoke(r.Context(), child, r.URL.Query().Get("id"), caller(r))
}
