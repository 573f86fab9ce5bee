// Package test holds the end-to-end tests. They run the real binaries on
// loopback, against programs that this project did not write.
package test
