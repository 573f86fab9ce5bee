package update

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/zonecut/zonecut/internal/childkey"
	"github.com/zonecut/zonecut/internal/delegation"
	"github.com/zonecut/zonecut/internal/dnskey"
	"github.com/zonecut/zonecut/internal/dnsname"
)

// ChangesKeys reports whether the request is about SIG(0) keys.
func (r Request) ChangesKeys() bool {
	return slices.ContainsFunc(r.Updates, func(record Record) bool { return record.Type == dns.TypeKEY })
}

// KeyEdits reads a request that changes child's KEY set, and must do nothing
// else (draft-ietf-dnsop-delegation-mgmt-via-ddns section 7.1).
func (r Request) KeyEdits(child dnsname.Name) ([]childkey.Edit, error) {
	if len(r.Prerequisites) > 0 {
		return nil, delegation.Refuse("a change of keys takes no prerequisites")
	}
	edits := make([]childkey.Edit, len(r.Updates))
	for i, record := range r.Updates {
		var err error
		switch edit := &edits[i]; {
		case record.Type != dns.TypeKEY:
			return nil, delegation.Refuse("keys and the delegation cannot change in one UPDATE; send two")
		case record.Name != child:
			return nil, delegation.Refuse("the key of %s cannot change the keys of %s", child, record.Name)
		case record.Class != dns.ClassANY:
			edit.Add = record.Class == dns.ClassINET
			if edit.Key, err = dnskey.ParsePublic(record.Rdata); err == nil && edit.Add {
				err = childkey.Usable(edit.Key)
			}
		}
		if err != nil {
			return nil, delegation.Refuse("the KEY record cannot be used: %v", err)
		}
	}
	return edits, nil
}

// Offered returns the key of edits that have the form of a bootstrap (section
// 9.4.1): one addition, alone or after the deletion of all keys.
func Offered(edits []childkey.Edit) (key dnskey.Public, replace, ok bool) {
	if replace = len(edits) == 2 && edits[0] == (childkey.Edit{}); replace {
		edits = edits[1:]
	}
	if len(edits) != 1 || !edits[0].Add {
		return key, false, false
	}
	return edits[0].Key, replace, true
}
