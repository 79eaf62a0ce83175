#!/bin/sh
# Starts an agent for each file in this folder, and stops them all on Ctrl-C.
# Start a broker first or afterwards. Arguments go to every agent: --broker mqtt://HOST:PORT, say.
set -eu
here=$(dirname "$0")
edgebp=$(command -v edgebp || echo "$here/../run")
"$edgebp" --version >&2 # ./run installs on first use, which must not happen fourteen times at once

pids=
trap 'kill $pids 2>/dev/null; wait; exit 0' INT TERM HUP
for config in "$here"/*.toml; do
    "$edgebp" agent "$config" "$@" &
    pids="$pids $!"
done
status=0
for pid in $pids; do
    wait "$pid" || status=$?
done
exit "$status"
