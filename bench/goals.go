package main

import "fmt"

// figures holds one measure, by server.
type figures map[string]float64

// goal bounds a ratio.
type goal struct {
	bound float64
	upper bool
}

func atLeast(bound float64) goal { return goal{bound, false} }
func atMost(bound float64) goal  { return goal{bound, true} }

func goalHeader() { fmt.Println("\n| Measure | Ratio | Is | Goal | |\n|---|---|---|---|---|") }

// compare prints a ratio, if both were measured.
func (f figures) compare(measure, own, other string, g goal) {
	if f[own] == 0 || f[other] == 0 {
		return
	}
	ratio, words, verdict := f[own]/f[other], "at least", "missed"
	if g.upper {
		words = "at most"
	}
	if g.upper && ratio <= g.bound || !g.upper && ratio >= g.bound {
		verdict = "met"
	}
	fmt.Printf("| %s | %s to %s | %.2f | %s %g | %s |\n", measure, own, other, ratio, words, g.bound, verdict)
}
