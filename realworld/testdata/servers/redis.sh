#!/usr/bin/env bash
# Runs redis-benchmark against a new server on the given port, and prints the data that it leaves.
set -euo pipefail
address=(-h 127.0.0.1 -p "$1")
ask() { redis-cli -e "${address[@]}" "$@"; }

# The low threshold makes it fork under load, to rewrite its log.
redis-server --bind 127.0.0.1 --port "$1" --logfile server.log --enable-debug-command local \
  --appendonly yes --auto-aof-rewrite-min-size 4mb &
server=$!
trap 'kill $server' EXIT
until ask ping &>/dev/null; do
  kill -0 $server
  sleep 0.1
done

# With no random keys, the data do not depend on the order of the requests.
redis-benchmark "${address[@]}" -q -c 16 -n 100000 -d 100 -t set,get,incr,lpush,rpush,lpop,hset,sadd >benchmark.log
echo "counter: $(ask get counter:__rand_int__)"
ask info stats | grep total_error_replies
ask debug digest
ask debug reload
ask debug digest

trap - EXIT
ask shutdown
wait $server
