#!/bin/sh
# Installs or upgrades this device's agent, from its bundle and a folder of wheels. No network.
#
#   /opt/edgebp/a, b      two slots, each with a whole installation: code, bundle and unit
#   /opt/edgebp/current   a link to the slot in use
#   /opt/edgebp/previous  a link to the other, if that is whole: --back switches to it
#   /etc/edgebp           a link to its bundle
#   /var/lib/edgebp       the agent's state, which systemd makes and this script never touches
#
# The spare slot is filled and tried while the old agent runs on. One rename then switches slots,
# so that a failure or a power cut leaves the old agent or the new, and never half of one.
set -eu
umask 022

usage='usage: install.sh [--wheels FOLDER] [--root FOLDER] (BUNDLE | --back)'
here=$(CDPATH='' cd -- "$(dirname "$0")" && pwd)
python=${PYTHON:-/usr/bin/python3}
wheels=$here/wheels
root= # stands for /, to try the installer out

say() { echo "install.sh: $*" >&2 || true; }
refuse() { say "$@"; exit 2; }
fail() { say "$@"; exit 1; }
absolute() { CDPATH='' cd -P -- "$1" 2>/dev/null && pwd || refuse "$1 is not a folder"; }

read_arguments() {
    while [ $# -gt 1 ]; do
        case $1 in
            --wheels) wheels=$2 ;;
            --root) root=$(absolute "$2") && root=${root%/} || exit ;;
            *) refuse "$usage" ;;
        esac
        shift 2
    done
    case ${1:--} in
        --back) bundle= ;;
        -*) refuse "$usage" ;;
        *) bundle=$(absolute "$1") ;;
    esac
    home=$root/opt/edgebp
}

check_arguments() {
    [ -f "$bundle/agent.toml" ] ||
        refuse "$bundle has no agent.toml: give one agent's folder from \`edgebp provision\`"
    for pip in "$wheels"/pip-*.whl; do
        [ -f "$pip" ] && [ -f "$wheels/requirements.txt" ] ||
            refuse "$wheels is not a folder of wheels from kit.sh"
    done
    [ -L "$root/etc/edgebp" ] || [ ! -e "$root/etc/edgebp" ] ||
        refuse "$root/etc/edgebp was not made by this installer: move it away"
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        refuse "$python is not Python 3.11 or newer: set PYTHON to one that is"
}

choose_slot() {
    mkdir -p "$home"
    exec 9>"$home/lock"
    flock --nonblock 9 || fail "another installation is under way"
    old=$(readlink "$home/current") || old=
    if [ "$old" = a ]; then new=b; else new=a; fi
    slot=$home/$new
    case $bundle/ in "$slot"/*) refuse "$slot is about to be replaced: copy the bundle out" ;; esac
}

add_user() {
    mkdir -p "$root/etc"
    systemd-sysusers ${root:+"--root=$root"} --inline 'u edgebp - "edgebp agent"'
    owner=$(awk -F: '$1 == "edgebp" { print $3 ":" $4 }' "$root/etc/passwd")
}

install_wheels() {
    PIP_CONFIG_FILE=/dev/null "$slot/venv/bin/python" -I "$pip/pip" --isolated install --quiet \
        --no-index --no-compile --no-cache-dir --find-links "$wheels" "$@"
}

fill_slot() {
    rm -f "$home/previous"
    sync "$home"
    rm -rf "$slot"
    "$python" -m venv --without-pip "$slot/venv"
    install_wheels --requirement "$wheels/requirements.txt" && install_wheels --no-deps edgebp ||
        fail "$wheels does not install on $(uname -m) with $("$python" --version)"
    # The agent cannot write bytecode. Most of what pip would compile is numpy's tests and tools.
    "$slot/venv/bin/python" -I -m compileall -q -x '/numpy/(.*/)?(tests|distutils|f2py)/' \
        "$slot/venv/lib"
    cp "$here/edgebp.service" "$slot"
    (umask 077 && cp -RL "$bundle" "$slot/bundle")
    chown -R "$owner" "$slot/bundle"
}

# As the agent's own user. The broker and the meters need not be reachable yet. The unit gains what
# the bundle's serial and TCP ports need.
try_slot() {
    setpriv --reuid "${owner%:*}" --regid "${owner#*:}" --clear-groups \
        "$slot/venv/bin/edgebp" agent "$slot/bundle/agent.toml" --unit >>"$slot/edgebp.service" ||
        refuse "the agent cannot load $bundle"
}

switch_to() {
    unit=$root/etc/systemd/system/edgebp.service
    mkdir -p "${unit%/*}" "$root/usr/local/bin"
    cp "$home/$1/edgebp.service" "$unit.new"
    [ ! -L "$home/current" ] || ln -sfn "$(readlink "$home/current")" "$home/previous"
    ln -sfn "$1" "$home/next"
    sync -f "$home" "$unit.new"
    mv -T "$home/next" "$home/current"
    mv "$unit.new" "$unit"
    [ -L "$root/etc/edgebp" ] || ln -s ../opt/edgebp/current/bundle "$root/etc/edgebp"
    ln -sfn ../../../opt/edgebp/current/venv/bin/edgebp "$root/usr/local/bin/edgebp"
    systemctl --quiet ${root:+"--root=$root"} enable edgebp.service
    sync -f "$home" "$unit"
}

# With Type=notify, this returns when the agent is ready or has failed.
restart() { systemctl daemon-reload && systemctl restart edgebp.service; }

start_or_go_back() {
    restart && return
    say "the agent did not start: see \`journalctl -u edgebp\`"
    [ -n "$old" ] || exit 1
    switch_to "$old"
    restart || fail "nor does the previous installation, which is back in place"
    fail "the previous installation is running again"
}

discard_unused_slot() {
    [ "$(readlink "$home/current")" = "$new" ] && return
    rm -rf "$home/previous" "$slot"
    say "nothing was installed"
}

read_arguments "$@"
[ "$(id -u)" = 0 ] || refuse "run it as root"
if [ -n "$bundle" ]; then
    check_arguments
    choose_slot
    trap discard_unused_slot EXIT
    trap 'exit 1' HUP INT TERM
    add_user
    fill_slot
    try_slot
else
    [ ! -d "$home" ] || choose_slot
    [ "$(readlink "$home/previous")" = "${new:-none}" ] ||
        refuse "there is no previous installation to go back to"
fi
trap '' HUP PIPE # Go back if need be, even when the user's connection has dropped.
switch_to "$new"
if [ -d "$root/run/systemd/system" ]; then
    start_or_go_back
    say "$("$slot/venv/bin/edgebp" --version) is running"
else
    say "$("$slot/venv/bin/edgebp" --version) will start when systemd does"
fi
[ -z "$old" ] || say "the previous bundle is in $home/$old/bundle until the next installation"
