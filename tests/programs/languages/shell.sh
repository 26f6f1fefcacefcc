#!/bin/sh
# Pipelines, subshells, redirection, here-documents, jobs and traps.
# shellcheck disable=SC2002,SC2030,SC2031 # The lost assignment and the failing cat are tested.
cd "$(mktemp -d)" || exit 1
trap 'rm -r "$PWD"' EXIT

seq 2000 | grep 7 | sort -rn | head -n 3
yes | head -n 1
word=outer
(word=inner; echo "$word"; exit 3)
echo "$word $? $(echo nested | tr '[:lower:]' '[:upper:]')"

cat >notes <<END
first $word
second
END
echo third >>notes
{ read -r line; echo "read $line"; cat; } <notes
exec 3>log
echo one >&3
sh -c 'echo two >&3'
echo three >&3
exec 3>&-
cat log
cat absent 2>&1 >/dev/null | wc -l
./notes 2>/dev/null
echo "not executable: $?"

mkfifo fifo
echo 'through a fifo' >fifo &
cat fifo
sh -c 'echo started >fifo; exec sleep 100' &
cat fifo
kill $!
wait $! 2>/dev/null
echo "killed: $?"
trap 'echo trapped' USR1
kill -USR1 $$
exit 5
