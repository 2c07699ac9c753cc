#!/usr/bin/env bash
# Reports how many of the machines' statements the simulator's seeds reach, and writes those that they miss to
# bin/sim-uncovered.txt. The files that connect a machine to NATS or to Go programs are left out, since the simulator stands in for them.
#
# Usage: cover.sh SEED RUNS
set -euo pipefail
cd "$(dirname "$0")/../.."
module=$(go list -m)
runners="^$module/(test/|branch/(server|startup|startup_kind|storage)\.go|branch/internal/stream/|coord/(server|register)\.go|internal/session/op\.go)"
rm -f bin/sim-uncovered.txt
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

go build -cover -coverpkg ./branch/...,./coord/...,./internal/session/...,./test/sim/run -o "$work/sim" ./test/sim/run
# Threads that count in the same counters slow each other down.
GOMAXPROCS=1 GOCOVERDIR=$work "$work/sim" --seed "$1" --runs "$2"
go tool covdata textfmt -i "$work" -o "$work/profile"
tail -n +2 "$work/profile" | grep -Ev "$runners" | sed "s|^$module/||" >"$work/blocks"

mkdir -p bin
awk '$3 == 0 { print $1 }' "$work/blocks" | sort -t : -k 1,1 -k 2,2n >bin/sim-uncovered.txt
awk '
  function show(name, reached, all) { return sprintf("%-26s %5.1f%%  %4d of %4d statements", name, 100 * reached / all, reached, all) }
  { pkg = $1; sub("/[^/]*$", "", pkg); all[pkg] += $2; total += $2 }
  $3 > 0 { hit[pkg] += $2; hits += $2 }
  END {
    for (pkg in all) print show(pkg, hit[pkg], all[pkg]) | "sort"
    close("sort")
    print show("all the machines", hits, total)
  }' "$work/blocks"
