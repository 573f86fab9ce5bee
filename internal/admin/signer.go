package admin

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/zonecut/zonecut/internal/dnsname"
	"github.com/zonecut/zonecut/internal/rollover"
)

var needsSigner = need{"livezone that signs", func(z *Zone) bool {
	if z.Live == nil {
		return false
	}
	_, signs := z.Live.Signing()
	return signs
}}

// SignerInfo is the state of a zone's signer.
type SignerInfo struct {
	Zone  dnsname.Name `json:"zone"`
	Chain string       `json:"chain"`
	// Expires is a time before which no signature expires.
	Expires   time.Time      `json:"expires,omitzero"`
	Keys      []SignerKey    `json:"keys"`
	Rollovers []RolloverInfo `json:"rollovers"`
}

// SignerKey is one of a zone's own DNSSEC keys.
type SignerKey struct {
	Role      rollover.Role `json:"role"`
	Tag       uint16        `json:"tag"`
	Algorithm string        `json:"algorithm"`
	Flags     uint16        `json:"flags"`
	Published bool          `json:"published"`
	SignsKeys bool          `json:"signs_keys"`
	SignsData bool          `json:"signs_data"`
	ForParent bool          `json:"for_parent"`
	Active    time.Time     `json:"active,omitzero"`
	DS        string        `json:"ds,omitempty"`
}

// RolloverInfo is a rollover under way.
type RolloverInfo struct {
	Kind  rollover.Kind  `json:"kind"`
	Stage rollover.Stage `json:"stage"`
	// Hold is what it waits for besides time, and Keys what that is about.
	Hold  rollover.Hold `json:"hold,omitempty"`
	Keys  []uint16      `json:"keys,omitempty"`
	Until time.Time     `json:"until,omitzero"`
	Text  string        `json:"text"`
}

func (a *API) showSigner(r *http.Request) ([]SignerInfo, error) {
	zones, _, err := a.selected(r, needsSigner)
	var infos []SignerInfo
	for _, z := range zones {
		infos = append(infos, signerInfo(z))
	}
	return infos, err
}

func signerInfo(z *Zone) SignerInfo {
	info := SignerInfo{Zone: z.Origin, Keys: []SignerKey{}, Rollovers: []RolloverInfo{}}
	status, signs := z.Live.Signing()
	if !signs {
		return info
	}
	info.Chain, info.Expires = status.Chain.String(), status.Expires
	for _, key := range status.Keys {
		info.Keys = append(info.Keys, SignerKey{
			Role: key.Role, Tag: key.Tag, Algorithm: key.DNSKEY.Algorithm.String(), Flags: key.DNSKEY.Flags,
			Published: key.Published, SignsKeys: key.SignsKeys, SignsData: key.SignsData, ForParent: key.ForParent,
			Active: key.Active, DS: key.DS,
		})
	}
	for _, wait := range status.Waits {
		info.Rollovers = append(info.Rollovers, RolloverInfo{wait.Kind, wait.Stage, wait.Hold, wait.Keys, wait.Until, wait.String()})
	}
	return info
}

func (a *API) rollKey(r *http.Request) (SignerInfo, error) {
	role := rollover.Role(strings.ToUpper(r.URL.Query().Get("role")))
	if role == rollover.CSK {
		role = rollover.KSK
	}
	if role != rollover.KSK && role != rollover.ZSK {
		return SignerInfo{}, failure(http.StatusBadRequest, "the role is ksk, zsk or csk")
	}
	return a.steerSigner(r, func(z *Zone) error { return z.Live.Roll(role) })
}

func (a *API) confirmKey(r *http.Request) (SignerInfo, error) {
	tag, err := strconv.ParseUint(r.URL.Query().Get("tag"), 10, 16)
	at := rollover.Hold(r.URL.Query().Get("at"))
	if err != nil || at != rollover.HoldParent && at != rollover.HoldSigners {
		return SignerInfo{}, failure(http.StatusBadRequest, "give a key tag, and whether the key is at the parent or the signers")
	}
	return a.steerSigner(r, func(z *Zone) error {
		if at == rollover.HoldParent {
			return z.Live.ConfirmParent(uint16(tag))
		}
		return z.Live.ConfirmSigners(uint16(tag))
	})
}

func (a *API) steerSigner(r *http.Request, steer func(*Zone) error) (SignerInfo, error) {
	z, err := a.one(r, needsSigner)
	if err != nil {
		return SignerInfo{}, err
	}
	if err := steer(z); err != nil {
		return SignerInfo{}, failure(http.StatusConflict, "%v", err)
	}
	return signerInfo(z), nil
}
