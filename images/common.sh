# shellcheck shell=sh
# Sourced by each example's script, from the example's folder.

# The folder of Seif's sources.
root=$(cd ../.. && pwd)

# Builds a package of this workspace and prints the folder that holds its programs.
# SEIF_BIN_DIR names a folder where they are built already.
built() {
    if [ -n "${SEIF_BIN_DIR:-}" ]; then
        echo "$SEIF_BIN_DIR"
        return
    fi
    PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    { command -v cargo && command -v cc; } >/dev/null || "$root/ci/setup" rust >&2 || return
    (cd "$root" && cargo build --release --package "$1" >&2) || return
    (cd "$root" && cd "${CARGO_TARGET_DIR:-target}/release" && pwd)
}

seif_dir=$(built seif) || exit
PATH=$seif_dir:$PATH

# Shows a command, runs it, and shows its exit status, which must be $1.
expect() {
    wanted=$1
    shift
    echo "\$ $*"
    status=0
    "$@" 2>&1 || status=$?
    printf '(exit status %s)\n\n' "$status"
    if [ "$status" != "$wanted" ]; then
        echo "expected exit status $wanted" >&2
        exit 1
    fi
}

# Goes on in a copy of the example's folder, so that what it builds and writes is removed at the end.
work_in_copy() {
    copy=$(mktemp -d)
    trap 'stop_server; rm -rf "$copy"' EXIT
    trap 'exit 1' HUP INT TERM
    cp -R . "$copy"
    cd "$copy" || exit
}

stop_server() {
    if [ -n "${server:-}" ] && kill "$server"; then wait "$server" 2>/dev/null || true; fi
}

# Starts a server that prints its address, in place of the last one, and sets $address.
serve() {
    stop_server
    [ -p announced ] || mkfifo announced
    "$@" >announced &
    server=$!
    # shellcheck disable=SC2034 # The caller uses it.
    read -r address <announced
}

# Compiles NAME.c against seif.h.
compile() {
    "${CC:-cc}" -O1 -Wall -I "$root/guest/bindings/include" -o "$1" "$1.c"
}
