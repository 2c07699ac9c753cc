#!/bin/sh
# streams.sh backup|restore DIR [PREFIX]
# Copies the logs and the register of a stopped deployment out of its JetStream, or puts them back. See docs/operating/backup.md.
set -eu
action=$1 dir=$2 prefix=${3-${TXBUS_PREFIX-}}
fail() { echo "streams.sh: $*" >&2; exit 1; }
sums() (cd "$dir" && cksum TXBUS*/* | LC_ALL=C sort)

# A stream is this deployment's if both its subjects and its whole name say so.
tag=$(printf %s "${prefix:+.$prefix}" | tr . '~')
ours="TXBUS${tag}~[^~]+|TXBUS-REGISTER${tag}"
listed=$(nats stream ls --names --subject "${prefix:+$prefix.}txbus.log.>")
streams=$(echo "$listed" | grep -Ex "$ours" || true)

case $action in
backup)
  [ -n "$streams" ] || fail "there are no streams with the prefix '$prefix'"
  # The register lists the branches of every JetStream domain.
  noted=$(nats stream subjects --names "TXBUS-REGISTER$tag")
  noted=$(echo "$noted" | sed 's/.*\.//')
  for b in $(echo "$noted" | grep -v '^forgotten-'); do
    echo "$streams" | grep -Fxq "TXBUS$tag~$b" || echo "$noted" | grep -Exq "forgotten-$b-[0-9a-f]+" ||
      fail "the log of branch $b is not in this JetStream"
  done
  mkdir "$dir"
  for s in $streams; do nats backup stream --no-progress "$s" "$dir/$s"; done
  sums >"$dir/checksums"
  ;;
restore)
  [ -s "$dir/checksums" ] && [ "$(sums)" = "$(cat "$dir/checksums")" ] || fail "$dir is no complete backup"
  # The register goes last and comes first, so that a branch whose log is missing does not start.
  saved=$(cd "$dir" && printf '%s\n' TXBUS* | LC_ALL=C sort)
  if echo "$saved" | grep -Evxq "$ours"; then fail "$dir is a backup of another prefix than '$prefix'"; fi
  for s in $(echo "$streams" | LC_ALL=C sort -r); do nats stream rm --force "$s"; done
  for s in $saved; do nats backup restore stream --no-progress "$dir/$s"; done
  ;;
*) fail "the action is backup or restore" ;;
esac
