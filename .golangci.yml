version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocritic
    - gocyclo
    - misspell
    - nilerr
    - nilnil
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    # The layers of docs/internals/development.md. Every rule whose files match applies. Go itself guards each internal directory.
    depguard:
      rules:
        branch:
          files: ["${config-path}/branch/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/coord, desc: &beside "branch, coord and client stand side by side, below embedded"}
            - {pkg: github.com/txbus/txbus/client, desc: *beside}
            - {pkg: github.com/txbus/txbus/embedded, desc: *beside}
        coord:
          files: ["${config-path}/coord/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/branch, desc: *beside}
            - {pkg: github.com/txbus/txbus/client, desc: *beside}
            - {pkg: github.com/txbus/txbus/embedded, desc: *beside}
        client:
          files: ["${config-path}/client/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/branch, desc: *beside}
            - {pkg: github.com/txbus/txbus/coord, desc: *beside}
            - {pkg: github.com/txbus/txbus/embedded, desc: *beside}
        shared:
          files: ["${config-path}/internal/**", "${config-path}/bus/**"]
          deny:
            - {pkg: github.com/txbus/txbus/branch, desc: &below "bus and internal lie below the nodes; what only the programs need goes in cmd/internal"}
            - {pkg: github.com/txbus/txbus/coord, desc: *below}
            - {pkg: github.com/txbus/txbus/client, desc: *below}
            - {pkg: github.com/txbus/txbus/embedded, desc: *below}
        bus:
          files: ["${config-path}/bus/**"]
          list-mode: lax
          allow: [github.com/txbus/txbus/bus]
          deny:
            - {pkg: github.com/txbus/txbus/, desc: "bus is the lowest layer"}
        executor:
          files: ["${config-path}/branch/internal/{executor,lock,store}/**", "!$test"]
          list-mode: strict
          allow:
            - $gostd
            - github.com/tidwall/btree
            - github.com/txbus/txbus/branch/internal/lock$
            - github.com/txbus/txbus/branch/internal/store$
            - github.com/txbus/txbus/bus$
            - github.com/txbus/txbus/internal/limits$
            - github.com/txbus/txbus/internal/once$
            - github.com/txbus/txbus/internal/prefetch$
            - github.com/txbus/txbus/internal/freelist$
            - github.com/txbus/txbus/bus/threshold$
            - github.com/txbus/txbus/internal/invariant$
        hot:
          files: ["${config-path}/branch/internal/hot/**", "!$test"]
          list-mode: strict
          allow: [$gostd, github.com/txbus/txbus/internal/node$, github.com/txbus/txbus/internal/nodereport$, github.com/txbus/txbus/bus/threshold$]
        relays:
          files: ["${config-path}/branch/internal/{outbox,feed,relay}/**"]
          deny:
            - {pkg: github.com/txbus/txbus/branch/internal/lock, desc: &relays "events and changes reach the branch only through relay.Owner"}
            - {pkg: github.com/txbus/txbus/branch/internal/store, desc: *relays}
            - {pkg: github.com/txbus/txbus/branch/internal/wal, desc: *relays}
            - {pkg: github.com/txbus/txbus/branch/internal/stream, desc: *relays}
        protocol:
          files: ["${config-path}/branch/**", "!${config-path}/branch/internal/{executor,store}/**"]
          deny:
            - {pkg: github.com/txbus/txbus/branch/internal/store, desc: "the protocol reaches keys only through the executor"}
        plain-text:
          files: ["${config-path}/branch/**", "!${config-path}/branch/internal/{participant,plaintext}/**"]
          deny:
            - {pkg: github.com/txbus/txbus/branch/internal/plaintext, desc: &adapter "plain text is an adapter, which only participant wires in"}
            - {pkg: github.com/txbus/txbus/internal/script, desc: *adapter}
        stream:
          files: ["${config-path}/branch/internal/stream/**"]
          list-mode: lax
          allow: [github.com/txbus/txbus/branch/internal/stream/]
          deny:
            - {pkg: github.com/txbus/txbus/branch, desc: "stream does a machine's I/O, and knows none of its parts"}
        machines:
          files: ["${config-path}/{branch,coord}/internal/**", "${config-path}/internal/session/**", "!${config-path}/branch/internal/stream/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/internal/noderunner, desc: &io "a machine does no I/O of its own"}
            - {pkg: github.com/txbus/txbus/internal/nodesurvey, desc: *io}
            - {pkg: github.com/txbus/txbus/branch/internal/stream, desc: *io}
            - {pkg: github.com/txbus/txbus/internal/natsconn, desc: *io}
        responders:
          files: ["${config-path}/coord/internal/**", "!${config-path}/coord/internal/gateway/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/internal/script, desc: &styles "only gateway knows the styles of request and reply"}
        host:
          files: ["${config-path}/embedded/host/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/client, desc: &host "host runs branches and a coordinator on any NATS, for embedded and the programs"}
            - {pkg: github.com/txbus/txbus/embedded, desc: *host}
            - {pkg: github.com/nats-io/nats-server, desc: *host}
        tools:
          files: ["${config-path}/{branch,bus,client,coord,embedded,internal}/**", "!${config-path}/internal/tools/**", "!$test"]
          deny:
            - {pkg: github.com/txbus/txbus/internal/tools, desc: "the tools are for the programs, the simulator and the benchmarks"}
            - {pkg: github.com/alecthomas/kong, desc: "only the programs have flags"}
        nats-server:
          files: ["$all", "!${config-path}/embedded/**", "!${config-path}/test/**"]
          deny:
            - {pkg: github.com/nats-io/nats-server, desc: "only embedded links the server"}
        test-helpers:
          files: ["$all", "!$test", "!${config-path}/test/**"]
          deny:
            - {pkg: github.com/txbus/txbus/internal/testkit/, desc: &tests "only tests use this"}
            - {pkg: github.com/txbus/txbus/test/, desc: *tests}
    gocyclo:
      min-complexity: 25
    nolintlint:
      require-explanation: true
      require-specific: true
    errcheck:
      exclude-functions:
        - (*github.com/txbus/txbus/client.Tx).Abort # meant to be deferred
  exclusions:
    rules:
      - path: _test\.go
        linters: [errcheck]
        text: Close|RemoveAll
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/txbus/txbus]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
