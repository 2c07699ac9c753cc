#!/usr/bin/env bash
# Shows that the simulator's checks can fail. Each patch here breaks the protocol on purpose, and is applied to a
# copy of the tree, where the simulator must then find a failing seed.
#
# Usage: run.sh [NAME...]    RUNS sets how many seeds a mutant may survive.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
runs=${RUNS:-100000}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [ $# -eq 0 ]; then
  for patch in "$here"/*.patch; do set -- "$@" "$(basename "$patch" .patch)"; done
fi
mkdir "$work/tree"
(cd "$here/../.." && cp -R go.mod go.sum branch bus client coord internal test "$work/tree")
cd "$work/tree"

go build -trimpath -o "$work/sound" ./test/sim/run
survivors=0
for name in "$@"; do
  git apply "$here/$name.patch"
  go build -trimpath -o "$work/sim" ./test/sim/run
  git apply --reverse "$here/$name.patch"
  "$work/sim" --runs "$runs" >"$work/out" 2>&1 || true
  if caught=$(grep -m 1 '^seed [0-9]*:' "$work/out"); then
    seed=${caught#seed }
    "$work/sound" --seed "${seed%%:*}" >/dev/null # or else the fault is not the mutant's
    printf '%-24s caught by %.110s\n' "$name" "$caught"
  else
    printf '%-24s SURVIVED %s seeds\n' "$name" "$runs"
    survivors=$((survivors + 1))
  fi
done
[ "$survivors" -eq 0 ]
