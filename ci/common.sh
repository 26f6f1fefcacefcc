# shellcheck shell=bash disable=SC2034
# What the scripts in this folder share. Source it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${SEIF_CI_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/seif-ci}
kernel=$cache/kernel
linters=$cache/linters
tools=$cache/tools
python_tools=$cache/python
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

die() {
  echo "$0: $*" >&2
  exit 125
}

step() {
  printf '\n== [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*"
}
