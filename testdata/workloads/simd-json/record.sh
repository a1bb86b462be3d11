#!/usr/bin/env bash
# record.sh TRACE [ROUNDS]: builds the workload with cargo and records it, for 20 rounds by default.
set -euo pipefail
trace=${1:?usage: record.sh TRACE [ROUNDS]}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/heaptape-workloads
cargo build --quiet --release --manifest-path "$(dirname "$0")/Cargo.toml" --target-dir "$cache"
"${HEAPTAPE:-heaptape}" record -o "$trace" -- "$cache/release/simd-json-workload" "${2:-20}"
