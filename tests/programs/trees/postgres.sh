#!/bin/sh
# A server and two clients, of which the second loads the rows of /data/x while the first waits.
set -eu
PATH=$(echo /usr/lib/postgresql/*/bin | cut -d' ' -f1):$PATH
export PGDATA=/tmp/db PGHOST=/tmp PGDATABASE=postgres
initdb --no-sync --no-locale >/tmp/log 2>&1 || { cat /tmp/log; exit 1; }
pg_ctl start --silent -l /tmp/log -o '-k /tmp -c fsync=off' || { cat /tmp/log; exit 1; }
mkfifo /tmp/first /tmp/answers
psql -qAt </tmp/first >/tmp/answers &
exec 3>/tmp/first 4</tmp/answers
echo 'create table t (n int); insert into t values (1); select sum(n) from t;' >&3
read -r sum <&4
echo "before: $sum"
psql -qAt -h 127.0.0.1 -c '\copy t from /data/x'
echo 'select sum(n) from t;' >&3
read -r sum <&4
echo "after: $sum"
exec 3>&-
wait
pg_ctl stop --silent
