package xfr

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func FuzzKeyFile(f *testing.F) {
	f.Add("key \"A\" {\n\talgorithm hmac-sha512;\n\tsecret \"//8=\"; # a\n};\n/* b\n*/ key b. { secret \"AQ==\"; algorithm HMAC-SHA1; }; // c")
	f.Fuzz(func(t *testing.T, text string) {
		keys, err := parseKeys(text)
		if err != nil {
			return
		}
		var written strings.Builder
		for _, key := range keys {
			if key.secret == "" || hashes[key.algorithm] == nil {
				t.Fatalf("%s cannot sign", key)
			}
			name := strings.ReplaceAll(key.String(), `\"`, `\034`)
			fmt.Fprintf(&written, "key \"%s\" { algorithm %s; secret %q; };\n", name, key.algorithm, key.Secret())
		}
		if again, err := parseKeys(written.String()); len(keys) == 0 || !reflect.DeepEqual(again, keys) {
			t.Fatalf("%s reads as %v, %v", &written, again, err)
		}
	})
}
