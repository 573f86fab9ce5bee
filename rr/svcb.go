package rr

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

var svcbNames = map[dns.SVCBKey]string{SVCBBootstrap: "bootstrap", SVCBInterval: "interval"}

// Bootstrap returns the SVCB parameter that lists a parent's bootstrap methods.
func Bootstrap(methods ...string) dns.SVCBKeyValue {
	return &dns.SVCBLocal{KeyCode: SVCBBootstrap, Data: []byte(strings.Join(methods, ","))}
}

// Interval returns the SVCB parameter that says how often a scanner runs.
func Interval(seconds uint32) dns.SVCBKeyValue {
	return &dns.SVCBLocal{KeyCode: SVCBInterval, Data: binary.BigEndian.AppendUint32(nil, seconds)}
}

// ReadBootstrap returns the methods that record lists, and whether it has the
// parameter. The older spellings rfc8078 and rfc9615 read as at-apex and at-ns.
func ReadBootstrap(record *dns.SVCB) (methods []string, ok bool) {
	value, ok := localValue(record, SVCBBootstrap)
	for method := range strings.SplitSeq(string(value), ",") {
		switch method {
		case "":
		case "rfc8078":
			methods = append(methods, "at-apex")
		case "rfc9615":
			methods = append(methods, "at-ns")
		default:
			methods = append(methods, method)
		}
	}
	return methods, ok
}

// ReadInterval returns the scanner's interval, if record has a well-formed one.
func ReadInterval(record *dns.SVCB) (seconds uint32, ok bool) {
	value, _ := localValue(record, SVCBInterval)
	if len(value) != 4 {
		return 0, false
	}
	return binary.BigEndian.Uint32(value), true
}

func localValue(record *dns.SVCB, key dns.SVCBKey) ([]byte, bool) {
	for _, param := range record.Value {
		if local, ok := param.(*dns.SVCBLocal); ok && local.KeyCode == key {
			return local.Data, true
		}
	}
	return nil, false
}

// Text is record.String, but prints the SVCB keys bootstrap and interval by name.
func Text(record dns.RR) string {
	svcb, ok := record.(*dns.SVCB)
	if !ok {
		return record.String()
	}
	fields := []string{(&dns.SVCB{Hdr: svcb.Hdr, Priority: svcb.Priority, Target: svcb.Target}).String()}
	for _, param := range svcb.Value {
		name, value := svcbName(param.Key()), param.String()
		if mandatory, ok := param.(*dns.SVCBMandatory); ok {
			names := make([]string, len(mandatory.Code))
			for i, key := range mandatory.Code {
				names[i] = svcbName(key)
			}
			value = strings.Join(names, ",")
		}
		if param.Key() == SVCBInterval {
			if seconds, ok := ReadInterval(svcb); ok {
				fields = append(fields, fmt.Sprintf("%s=%d", name, seconds))
				continue
			}
			name = param.Key().String()
		}
		fields = append(fields, name+`="`+value+`"`)
	}
	return strings.Join(fields, " ")
}

func svcbName(key dns.SVCBKey) string {
	if name, ok := svcbNames[key]; ok {
		return name
	}
	return key.String()
}

// NumberSVCBParam rewrites one key=value field that names bootstrap or interval
// to the keyNNNNN form, which every parser reads. Other fields stay as they are.
func NumberSVCBParam(field string) (string, error) {
	name, text, _ := strings.Cut(field, "=")
	switch name {
	case svcbNames[SVCBBootstrap]:
		return SVCBBootstrap.String() + field[len(name):], nil
	case svcbNames[SVCBInterval]:
		seconds, err := strconv.ParseUint(strings.Trim(text, `"`), 10, 32)
		if err != nil {
			return "", fmt.Errorf("interval %+q is not a number of seconds", text)
		}
		return SVCBInterval.String() + `="` + Interval(uint32(seconds)).String() + `"`, nil
	case dns.SVCB_MANDATORY.String():
		keys := strings.Split(strings.Trim(text, `"`), ",")
		for i := range keys {
			for key, name := range svcbNames {
				if keys[i] == name {
					keys[i] = key.String()
				}
			}
		}
		return name + `="` + strings.Join(keys, ",") + `"`, nil
	}
	return field, nil
}
