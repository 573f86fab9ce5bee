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
	if f[own] != 0 && f[other] != 0 {
		g.judge(measure, own, other, f[own]/f[other])
	}
}

// series holds each round's measure, by server.
type series map[string][]float64

// compare prints the median of the rounds' ratios, which a machine that changes its pace moves least.
func (s series) compare(measure, own, other string, g goal) {
	var ratios []float64
	for round := range min(len(s[own]), len(s[other])) {
		ratios = append(ratios, s[own][round]/s[other][round])
	}
	if len(ratios) > 0 {
		g.judge(measure, own, other, percentile(ratios, 50))
	}
}

func (g goal) judge(measure, own, other string, ratio float64) {
	words, verdict := "at least", "missed"
	if g.upper {
		words = "at most"
	}
	if g.upper && ratio <= g.bound || !g.upper && ratio >= g.bound {
		verdict = "met"
	}
	fmt.Printf("| %s | %s to %s | %.3g | %s %g | %s |\n", measure, own, other, ratio, words, g.bound, verdict)
}
