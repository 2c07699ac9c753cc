VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
# Nothing here needs debugging information, which slows the compiler.
export GOFLAGS += -gcflags=all=-dwarf=false
# All but the race detector's builds share these settings, and so Go's cache.
STATIC = CGO_ENABLED=0 GOFLAGS='$(GOFLAGS) -trimpath'
BUILD = $(STATIC) go build -ldflags '-s -w -X github.com/txbus/txbus/cmd/internal/program.version=$(VERSION)'
# The race detector needs a C compiler. Without one the tests still run.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
MODULES = . test/browser test/peers
LINT = bin/tools/golangci-lint

SEED ?= 1
RUNS ?= 1
TIME ?= 20s

.PHONY: all demo test test-load test-browser test-js test-dist lint lint-js sim sim-cover mutants fuzz chaos bench bench-scale dist clean

all:
	$(BUILD) -o bin/ ./cmd/txbus
	$(BUILD) -o mp3/ ./cmd/server ./cmd/client

demo: all
	bin/txbus shell --embedded examples/transfer.txt

# At most two packages run at once, since several start whole clusters. Their tests mostly wait, so more run than there are cores.
# make lint runs vet.
test:
	go test $(RACE) -vet off -p 2 -parallel 6 -timeout 12m ./...

test-load:
	CGO_ENABLED=0 go test -vet off -count 1 ./test/load

# Needs chromium.
test-browser:
	cd test/browser && go test $(RACE) -count 1 ./...

client/js/node_modules: client/js/package-lock.json
	cd client/js && npm ci --ignore-scripts && touch node_modules

bin/tools/nats-server: go.mod
	GOBIN=$(CURDIR)/bin/tools $(STATIC) go install github.com/nats-io/nats-server/v2

bin/tools/nats:
	GOBIN=$(CURDIR)/bin/tools $(STATIC) go install github.com/nats-io/natscli/nats@v0.5.0

# Needs node, npm, curl and chromium. `npm test` in client/js runs the part that needs only the first two.
test-js: client/js/node_modules bin/tools/nats-server bin/tools/nats
	$(STATIC) go build -o bin/test/wallet ./examples/wallet/go
	cd client/js && npm test && node --test test/further/*.test.js

lint-js: client/js/node_modules
	cd client/js && npm run lint && npm run typecheck

test-dist: dist
	test/packaging/check.sh

$(LINT):
	GOBIN=$(CURDIR)/bin/tools $(STATIC) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

lint: $(LINT)
	for module in $(MODULES); do (cd $$module && $(STATIC) $(CURDIR)/$(LINT) run ./...) || exit; done

sim:
	@$(STATIC) go run ./test/sim/run --seed $(SEED) --runs $(RUNS)

sim-cover: RUNS = 5000
sim-cover:
	@$(STATIC) test/sim/cover.sh $(SEED) $(RUNS)

mutants:
	@$(STATIC) test/mutants/run.sh

# Runs each fuzz target for TIME.
fuzz:
	grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z]*' . | sed 's/:func / /' | while read -r file target; do \
		go test "$$(dirname "$$file")" -run '^$$' -fuzz "^$$target\$$" -fuzztime $(TIME) || exit; done

chaos:
	go test ./test/chaos -count 1 -v -timeout 0 -chaos.time $(TIME)

# Needs PostgreSQL and Redis. Both of these rewrite their tables in docs/performance.md.
bench:
	cd test/peers && go test -run '^$$' -bench '$(or $(ONLY),.)' -benchtime 1x -timeout 1h

bench-scale:
	go test ./test/bench -run '^$$' -bench '$(or $(ONLY),.)' -benchtime 1x -timeout 1h

dist:
	VERSION=$(VERSION) packaging/dist.sh

clean:
	rm -rf bin dist mp3/server mp3/client client/js/dist client/js/node_modules
