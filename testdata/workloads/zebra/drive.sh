#!/usr/bin/env bash
# drive.sh BLOCKS COMMAND...: starts COMMAND, which ends in the path of zebrad, on Regtest. Then it
# mines the blocks, fetches each in both forms, and stops the node with SIGTERM.
set -euo pipefail
blocks=$1
shift
config=$(dirname "$0")/regtest.toml
zebrad=${*: -1}

rpc() {
  curl --silent --fail --noproxy '*' --max-time 300 --header 'content-type: application/json' \
    --data "{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"$1\",\"params\":[${2:-}]}" http://127.0.0.1:18232/ | grep -F '"result"' >/dev/null
}

if rpc getblockcount; then
  echo "drive.sh: another node has port 18232" >&2
  exit 1
fi
"$@" --config "$config" start >/dev/null &
node=$!
# The node itself gets the signal, since heaptrack's wrapper would not pass it on.
stop() { pkill -TERM --full "^$zebrad --config $config start" || true; }
trap stop EXIT

for _ in $(seq 1200); do
  rpc getblock '"0",0' && break
  kill -0 "$node"
  sleep 0.05
done
for ((mined = 0; mined < blocks; mined += 10)); do
  rpc generate 10
done
for height in $(seq "$blocks"); do
  rpc getblock "\"$height\",0"
  rpc getblock "\"$height\",2"
done
stop
wait "$node" || [ $? = 143 ]
