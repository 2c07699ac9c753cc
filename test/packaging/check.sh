#!/usr/bin/env bash
# Tries the three ways to get txbus, outside the checkout: an archive from dist/, `go install` from a git URL, and an
# import from another module. The last two take what is committed.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
transfers() { "$1" shell --embedded "$root/examples/transfer.txt" | grep -qx 'B.bob = 30'; }

echo "an archive"
(cd "$root/dist" && sha256sum --check --quiet SHA256SUMS && ls ./*-linux-* ./*-darwin-* ./*-windows-* >/dev/null)
tar -xzf "$root"/dist/*-"$(go env GOOS)-$(go env GOARCH)".tar.gz --strip-components 1
transfers ./txbus
bash -c 'source completion/txbus.bash; COMP_WORDS=(txbus up --dead); COMP_CWORD=2; _txbus; [ "${COMPREPLY[*]}" = --deadlock ]'
if go version -m client | grep -q nats-server; then
  echo "client links the NATS server" >&2
  exit 1
fi

# Go fetches the module with git, which is pointed at a local repository. The version is new for each commit, since
# the module cache keeps whatever it has seen.
git init -q --bare repo.git
git -C repo.git fetch -q --update-shallow "$root" HEAD
version=v0.0.1-check.c$(git -C "$root" rev-parse HEAD)
git -C repo.git tag "$version" FETCH_HEAD
export GOPRIVATE=github.com/txbus/txbus GIT_CONFIG_COUNT=1
export GIT_CONFIG_KEY_0=url.file://$work/repo.git.insteadOf GIT_CONFIG_VALUE_0=https://github.com/txbus/txbus

echo "go install"
CGO_ENABLED=0 GOBIN=$work/installed go install -trimpath "github.com/txbus/txbus/cmd/txbus@$version"
transfers installed/txbus
installed/txbus --version | grep -q "$version"

echo "an import"
mkdir app
cd app
cp "$root/examples/app/main.go" .
go mod init example.com/app 2>/dev/null
go get "github.com/txbus/txbus/client@$version" "github.com/txbus/txbus/embedded@$version" 2>/dev/null
CGO_ENABLED=0 go run -trimpath . | grep -qx 'B.bob = 30'
echo "all three work"
