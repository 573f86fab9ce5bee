// Package packaging tests the ways by which zonecut reaches a user: in a CoreDNS
// that they build, and as what `make dist` gives.
package packaging
