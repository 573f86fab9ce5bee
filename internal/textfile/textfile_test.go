package textfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func saved(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestReadSecret(t *testing.T) {
	for _, text := range []string{
		"hid é", "\ufeffhid é\r\n", " hid é \r\n\r\n", "hid é\u00a0\r", "\xff\xfeh\x00i\x00d\x00 \x00\xe9\x00\r\x00\n\x00",
	} {
		if got, err := ReadSecret(saved(t, text)); got != "hid é" {
			t.Errorf("%q reads as %q, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		" \n": "is empty", "# ours\nhid": "more than one line", "hid\xe9": "not text", "hid\u200b": "invisible", "hid\x1a": "invisible",
		"hid" + strings.Repeat("x", MaxSmall): "over 64 KiB",
	} {
		if _, err := ReadSecret(saved(t, text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hid") {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	const endless = "/dev/zero"
	_, secret := ReadSecret(endless)
	_, roots := ReadRoots(endless)
	row := func([]string) error { return nil }
	for _, c := range []struct {
		err  error
		want string
	}{
		{secret, "/dev/zero is over 64 KiB"},
		{roots, "/dev/zero is over 16384 KiB"},
		{ReadTable(endless, row), "/dev/zero:1: the line is over the limit of 64 KiB"},
		{ReadTable(saved(t, "a\n"+strings.Repeat("x", MaxSmall)+"\n"), row), "<nil>"},
		{ReadTable(saved(t, "a\n"+strings.Repeat("x", MaxSmall+1)+"\n"), row), "file:2: the line is over"},
	} {
		if !strings.Contains(fmt.Sprint(c.err), c.want) {
			t.Errorf("got %v, want %q", c.err, c.want)
		}
	}
}
