// Package version says which version of zonecut a program was built from.
package version

import "runtime/debug"

// release is set by scripts/dist, through the linker.
var release string

// String returns the release, or else what the go command noted.
func String() string {
	if release != "" {
		return release
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		return build.Main.Version
	}
	return "(devel)"
}
