#!/usr/bin/env bash
# record.sh TRACE [BLOCKS]: records zebrad mining and serving blocks, 300 by default.
# It uses $ZEBRAD, or else builds it, which needs cargo, clang and libclang-dev and takes half an hour.
set -euo pipefail
trace=${1:?usage: record.sh TRACE [BLOCKS]}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/heaptape-workloads
zebrad=${ZEBRAD:-$cache/bin/zebrad}
if [ -z "${ZEBRAD:-}" ] && [ ! -x "$zebrad" ]; then
  CARGO_PROFILE_RELEASE_DEBUG=line-tables-only CARGO_PROFILE_RELEASE_LTO=off \
    cargo install zebrad --version 7.0.0 --locked --root "$cache"
fi
"$(dirname "$0")/drive.sh" "${2:-300}" "${HEAPTAPE:-heaptape}" record -o "$trace" -- "$zebrad"
