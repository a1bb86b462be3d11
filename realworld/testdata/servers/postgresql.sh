#!/usr/bin/env bash
# Runs pgbench against a new server on the given port, and prints the data that it leaves.
set -euo pipefail
export PGHOST=127.0.0.1 PGPORT=$1 PGDATABASE=postgres

initdb --no-sync --auth=trust -D data >/dev/null
postgres -D data -h "$PGHOST" -k '' -c fsync=off 2>server.log &
server=$!
trap 'kill -INT $server' EXIT
until pg_isready -q; do
  kill -0 $server
  sleep 0.1
done

pgbench --initialize --quiet --scale=2 2>initialize.log || { cat initialize.log; exit 1; }
# The seed fixes each client's transactions, and they only add, so their order does not matter.
pgbench --no-vacuum --random-seed=1 --client=8 --jobs=2 --transactions=5000 | grep '^number of'
psql -v ON_ERROR_STOP=1 \
  -c "select md5(string_agg(abalance::text, ',' order by aid)) from pgbench_accounts" \
  -c 'select count(*), sum(delta) from pgbench_history'

trap - EXIT
pg_ctl -s -D data stop
wait $server
