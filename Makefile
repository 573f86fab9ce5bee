PKGS ?= ./...

# golangci-lint is built outside the module, so that it stays out of go.mod.
LINT_VERSION := v2.15.0
LINT_DIR := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/zonecut/golangci-lint-$(LINT_VERSION)

.PHONY: build dist run demo test harden fuzz peers demo-multisigner demo-fleet bench lint clean

build:
	go build -o bin/ ./cmd/...

# Static binaries, a source archive and a Debian package; see docs/install.md.
dist:
	@scripts/dist

run: build
	@ls example/keys/Kchild.example.+*.key >/dev/null 2>&1 || bin/zonecut keygen --dir example/keys child.example.
	bin/coredns -conf corefile.example

demo: build
	@go run ./demo/loop

# The end-to-end tests run these binaries, so a race in a plugin fails them.
# Such a binary would sleep a second as it exits, and the tests mostly wait.
test: peers
	go build -race -o bin/race/ ./cmd/...
	ZONECUT_BIN="$(CURDIR)/bin/race" ZONECUT_REQUIRE_PEERS=1 GORACE=atexit_sleep_ms=0 \
		go test -race -parallel 4 -timeout 30m $(TESTFLAGS) $(PKGS)

# The tests of kills, reloads, floods, damage and a full disk, at their full size.
harden: build peers
	ZONECUT_BIN="$(CURDIR)/bin" ZONECUT_REQUIRE_PEERS=1 ZONECUT_HARDEN=1 \
		go test ./internal/store ./test -run 'Harden|SeededDamage' -p 1 -parallel 4 -count=1 -timeout 60m -v

# Every fuzz target in turn, each for FUZZTIME, by default 10m.
fuzz:
	@scripts/fuzz $(PKGS)

peers:
	@scripts/install-peers
	@scripts/fetch-older-coredns

# A narrated tour on loopback, which checks what it shows.
demo-multisigner: build peers
	ZONECUT_BIN="$(CURDIR)/bin" ZONECUT_REQUIRE_PEERS=1 ZONECUT_DEMO=1 go test ./test -run '^TestMultiSignerTour$$' -count=1 -v

demo-fleet: build peers
	ZONECUT_BIN="$(CURDIR)/bin" ZONECUT_REQUIRE_PEERS=1 ZONECUT_DEMO=1 go test ./test -run '^TestFleetUnderFaults$$' -count=1 -v

# zonecut beside its peers; it takes about ten minutes. BENCHFLAGS=-h lists the ways to narrow it.
bench: build peers
	go build -o bin/ ./bench/...
	bin/bench $(BENCHFLAGS)

lint:
	@test -x "$(LINT_DIR)/golangci-lint" || \
		GOBIN="$(LINT_DIR)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	"$(LINT_DIR)/golangci-lint" run $(PKGS)
	go vet $(PKGS)

clean:
	rm -rf bin dist
