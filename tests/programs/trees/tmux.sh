#!/bin/sh
# A server with a shell in a pane, which reads /data/x once a client has attached on a terminal.
set -eu
export TERM=xterm SHELL=/bin/sh
tmux -f /dev/null new-session -d -x 40 -y 5 'PS1= sh' \; set-hook client-attached 'wait-for -S attached'
mkfifo /tmp/keys /tmp/found
tmux pipe-pane "grep -Eom1 'row:[a-z]+' >/tmp/found"
script -qc 'tmux attach' /tmp/screen </tmp/keys >/dev/null &
exec 3>/tmp/keys
tmux wait-for attached
# The client types this, so it passes through both terminals.
echo 'sed s/^/row:/ /data/x' >&3
cat /tmp/found
tmux kill-server
wait
