version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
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
