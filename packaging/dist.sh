#!/usr/bin/env bash
# Builds dist/: an archive of the three programs for each of PLATFORMS, and their checksums. It needs tar and zip.
set -euo pipefail
cd "$(dirname "$0")/.."
version=${VERSION:?run this through make dist}
platforms=${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64}

rm -rf dist
mkdir -p dist/shared/completion
CGO_ENABLED=0 go build -trimpath -o dist/ ./cmd/txbus
for shell in bash zsh fish; do dist/txbus completion $shell >dist/shared/completion/txbus.$shell; done
cp -R README.md CHANGELOG.md docs examples packaging/txbus.service packaging/streams.sh dist/shared

for platform in $platforms; do
  name=txbus-$version-${platform%/*}-${platform#*/}
  cp -R dist/shared "dist/$name"
  CGO_ENABLED=0 GOOS=${platform%/*} GOARCH=${platform#*/} go build -trimpath -o "dist/$name/" \
    -ldflags "-s -w -X github.com/txbus/txbus/cmd/internal/program.version=$version" ./cmd/...
  case $platform in
    windows/*) (cd dist && zip -qr "$name.zip" "$name") ;;
    *) tar -C dist -czf "dist/$name.tar.gz" "$name" ;;
  esac
  rm -r "dist/$name"
done

cd dist
rm -r shared txbus
if command -v sha256sum >/dev/null; then sha256sum txbus-*; else shasum -a 256 txbus-*; fi >SHA256SUMS
cat SHA256SUMS
