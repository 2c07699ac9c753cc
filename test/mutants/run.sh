#!/usr/bin/env bash
# Shows that the checks can fail. Each patch here breaks the protocol on purpose, and is applied to a copy of the tree.
# There one of the seeds that CI plays must fail, or else a script of test/machines or of the executor, or a test of the feed or the log.
#
# Usage: run.sh [NAME...]    SEEDS sets how many seeds to play.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
seeds=${SEEDS:-5000}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [ $# -eq 0 ]; then
  for patch in "$here"/*.patch; do set -- "$@" "$(basename "$patch" .patch)"; done
fi
mkdir "$work/tree"
(cd "$here/../.." && cp -R go.mod go.sum branch bus client coord internal test "$work/tree")
cd "$work/tree"

# A check that fails without the mutant says nothing of it.
unsound() {
  echo "$1 fails without any mutant" >&2
  exit 1
}
scripts() { go test -trimpath -vet off -count 1 ./test/machines ./branch/internal/{executor,feed,wal} >"$work/out" 2>&1; }
go build -trimpath -o "$work/sound" ./test/sim/run
scripts || unsound test/machines

survivors=0
for name in "$@"; do
  git apply "$here/$name.patch"
  go build -trimpath -o "$work/sim" ./test/sim/run
  "$work/sim" --runs "$seeds" >"$work/out" 2>&1 || true
  if caught=$(grep -m 1 '^seed [0-9]*:' "$work/out"); then
    seed=${caught%%:*}
    "$work/sound" --seed "${seed#seed }" >/dev/null || unsound "$seed"
    printf '%-24s caught by %.110s\n' "$name" "$caught"
  elif ! scripts && caught=$(sed -n '/FAIL: TestScripts /d; s|^ *--- FAIL: \(TestScripts/\)\{0,1\}\([^ ]*\).*|\2|p' "$work/out" | sort | grep .); then
    printf '%-24s caught by script %s\n' "$name" "${caught//$'\n'/, }"
  else
    printf '%-24s SURVIVED %s seeds and the scripts\n' "$name" "$seeds"
    survivors=$((survivors + 1))
  fi
  git apply --reverse "$here/$name.patch"
done
[ "$survivors" -eq 0 ]
