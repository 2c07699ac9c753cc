VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
BUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X github.com/txbus/txbus/internal/program.version=$(VERSION)'

.PHONY: all demo clean

all:
	$(BUILD) -o bin/ ./cmd/txbus
	$(BUILD) -o mp3/ ./cmd/server ./cmd/client

demo: all
	bin/txbus shell --embedded examples/transfer.txt

clean:
	rm -rf bin dist mp3/server mp3/client
