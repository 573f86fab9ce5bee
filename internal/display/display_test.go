package display

import (
	"errors"
	"testing"
)

func TestErrorsAreShortAndPrintable(t *testing.T) {
	if got, want := Error(errors.New("a\x1b\né and more"), 17), `a\027\010\195\169`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
