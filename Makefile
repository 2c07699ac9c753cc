VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
# Nothing here needs debugging information, which slows the compiler.
export GOFLAGS += -gcflags=all=-dwarf=false
# All but the race detector's builds share these settings, and so Go's cache. Any other would compile NATS again.
STATIC = CGO_ENABLED=0 GOFLAGS='$(GOFLAGS) -trimpath'
BUILD = $(STATIC) go build -ldflags '-s -w -X github.com/txbus/txbus/cmd/internal/program.version=$(VERSION)'
# The race detector needs a C compiler. Without one test-all still runs.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
MODULES = . test/browser test/peers
LINT = bin/tools/golangci-lint

SEED ?= 1
RUNS ?= 1
TIME ?= 20s

.PHONY: all demo test test-all test-load test-browser strict test-js test-dist lint lint-js sim sim-cover mutants fuzz chaos bench bench-scale dist clean

all:
	$(BUILD) -o bin/ ./cmd/txbus
	$(BUILD) -o mp3/ ./cmd/server ./cmd/client

demo: all
	bin/txbus shell --embedded examples/transfer.txt

# make lint runs vet. No result may come from Go's cache, which does not know of the programs that a test builds and runs.
TEST = go test -vet off -count 1 -timeout 12m
SUITE = github.com/txbus/txbus/test/
# Every package. The longest suites start first, so that none is left to run alone at the end.
PACKAGES = $(addprefix $(SUITE),crash e2e topology chaos streams) $(shell go list -e ./...)

# What test leaves to test-all: the slow suites, and the tests that run the nats CLI, which links a NATS server of its own.
SLOW_SUITES = chaos load topology
CLI_TESTS = TestBackupRecipe|TestContextsReferToSecrets|TestMicro|TestNATSCLI|TestProtocolPageExamples|TestSavedContext

# The tests and their programs are compiled one way, without the race detector. Tests mostly wait, so more run than there are cores.
test:
	@$(STATIC) $(TEST) -p 3 -parallel 8 -skip '^($(CLI_TESTS))' $(filter-out $(addprefix $(SUITE),$(SLOW_SUITES)),$(PACKAGES))
	@echo 'Left to make test-all: the race detector, $(addprefix test/,$(SLOW_SUITES)), and the tests that run the nats CLI.'

# Every test of the main module. The race detector, which the programs get too, leaves room for fewer at once.
test-all: bin/tools/nats
	@$(TEST) $(RACE) -p 2 -parallel 6 $(filter-out $(SUITE)load,$(PACKAGES))
	@$(MAKE) --no-print-directory test-load

test-load:
	$(STATIC) $(TEST) ./test/load

# Needs chromium.
test-browser:
	cd test/browser && go test $(RACE) -count 1 ./...

client/js/node_modules: client/js/package-lock.json
	cd client/js && npm ci --ignore-scripts && touch node_modules

bin/tools/nats-server: go.mod
	GOBIN=$(CURDIR)/bin/tools $(STATIC) go install github.com/nats-io/nats-server/v2

bin/tools/nats:
	GOBIN=$(CURDIR)/bin/tools $(STATIC) go install github.com/nats-io/natscli/nats@v0.5.0

# The program for the JavaScript tests, whose branches check their invariants after each step.
strict:
	$(STATIC) go build -ldflags '-X github.com/txbus/txbus/internal/invariant.linkedStrict=1' -o bin/test/ ./cmd/txbus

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

# Needs PostgreSQL and Redis. Both of these rewrite their tables in docs/reference/performance.md.
bench:
	cd test/peers && go test -run '^$$' -bench '$(or $(ONLY),.)' -benchtime 1x -timeout 1h

bench-scale:
	go test ./test/bench -run '^$$' -bench '$(or $(ONLY),.)' -benchtime 1x -timeout 1h

dist:
	VERSION=$(VERSION) packaging/dist.sh

clean:
	rm -rf bin dist mp3/server mp3/client client/js/dist client/js/node_modules
