#!/usr/bin/env bash
# build.sh [DIRECTORY]: builds a tarball and a .deb for this machine's architecture, in dist/ by default.
# The replay runner loads on no older glibc than its symbols need, so build on the oldest that you support.
set -euo pipefail
umask 022
out=$(realpath --canonicalize-missing "${1:-$(dirname "$0")/../dist}")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
prefix=$work/deb/usr
docs=$prefix/share/doc/heaptape

CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o "$prefix/bin/heaptape" ./cmd/heaptape
CGO_ENABLED=0 go run -trimpath -tags packaging ./cmd/heaptape stage "$prefix"
gzip -9n "$prefix"/share/man/man1/*
mkdir -p "$docs" "$out"
cp -r README.md docs include "$docs/"
mkdir "$docs/rust"
cp -r rust/Cargo.toml rust/src "$docs/rust/"
cp -r testdata/examples "$docs/"
cp examples/shop.c "$docs/examples/"
{
  cat LICENSE
  printf '\n\n== Go\n\n'
  cat "$(go env GOROOT)/LICENSE" 2>/dev/null || echo 'BSD-3-Clause, copyright The Go Authors'
  CGO_ENABLED=0 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/heaptape | sort -u |
    while read -r module directory; do
      printf '\n\n== %s\n\n' "$module"
      cat "$directory"/LICEN[CS]E*
    done
} >"$docs/copyright"

version=$("$prefix/bin/heaptape" --version | cut -d' ' -f3)
architecture=$(go env GOARCH)
name=heaptape-$version-linux-$architecture
tar --create --gzip --owner=0 --group=0 --transform "s|^usr|$name|" --directory "$work/deb" --file "$out/$name.tar.gz" usr
echo "$out/$name.tar.gz"

glibc=$(objdump --private-headers "$prefix"/lib/heaptape/* | sed -n '/^Version References/,/^$/p' |
  grep --only-matching 'GLIBC_2\.[0-9]*' | sort --version-sort | tail -1)
mkdir "$work/deb/DEBIAN"
cat >"$work/deb/DEBIAN/control" <<CONTROL
Package: heaptape
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-The heaptape authors}
Installed-Size: $(du -sk "$prefix" | cut -f1)
Depends: libc6 (>= ${glibc#GLIBC_})
Suggests: libjemalloc2, libmimalloc2.0, libtcmalloc-minimal4, graphviz
Section: devel
Priority: optional
Description: trace-replay memory profiler
 Records every malloc, free and realloc of a program, and replays them through
 smalloc and other allocators, for reports, pprof profiles and timings.
CONTROL
dpkg-deb --root-owner-group -Zgzip --build "$work/deb" "$out/heaptape_${version}_$architecture.deb" >/dev/null
echo "$out/heaptape_${version}_$architecture.deb"
