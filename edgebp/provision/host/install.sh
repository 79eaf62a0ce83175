#!/bin/sh
# Written by `edgebp provision`. Installs this folder as the service @UNIT@, or updates it.
#
#   /etc/@UNIT@/a, b      two copies of the folder
#   /etc/@UNIT@/current   a link to the one in use
#
# The new copy is checked while the old broker runs on. One rename then switches to it, so that a
# failure or a power cut leaves the old folder or the new, and never half of one.
set -eu
umask 022

name=@UNIT@
here=$(CDPATH='' cd -P -- "$(dirname "$0")" && pwd)
root= # stands for /, to try the installer out

say() { echo "install.sh: $*" >&2 || true; }
refuse() { say "$@"; exit 2; }
fail() { say "$@"; exit 1; }

case $#${1:-} in
    0) ;;
    2--root) root=$(CDPATH='' cd -P -- "$2" 2>/dev/null && pwd) || refuse "$2 is not a folder" ;;
    *) refuse 'usage: install.sh [--root FOLDER]' ;;
esac
[ "$(id -u)" = 0 ] || refuse "run it as root"
id mosquitto >/dev/null 2>&1 || refuse "there is no user mosquitto: run \`apt install mosquitto\`"
home=$root/etc/$name
unit=$root/etc/systemd/system/$name.service
case $home/ in "$here"/*) refuse "$home is inside $here: keep the broker's folder apart" ;; esac

# Whatever owners and modes the files came with, only Mosquitto and root can read the copies. What
# root will run stays root's.
copy_to() {
    rm -rf "$1"
    (umask 077 && cp -RL "$here" "$1")
    chown -R mosquitto: "$1"
    chown root "$1" "$1"/*.sh "$1/$name.service"
    chmod u+w,g+rX "$1" "$1"/*.sh "$1/$name.service"
}

switch_to() {
    install -D -m 644 "$home/$1/$name.service" "$unit.new"
    ln -sfn "$1" "$home/next"
    sync -f "$home" "$unit.new"
    mv -T "$home/next" "$home/current"
    mv "$unit.new" "$unit"
    systemctl --quiet ${root:+"--root=$root"} enable "$name.service"
    sync -f "$home" "$unit"
}

# With Type=notify, this returns when Mosquitto listens or has failed.
restart() { systemctl daemon-reload && systemctl restart "$name.service"; }

mkdir -p "$home"
exec 9>"$home/lock"
flock --nonblock 9 || fail "another installation is under way"
old=$(readlink "$home/current") || old=
if [ "$old" = a ]; then new=b; else new=a; fi

trap 'rm -rf "$home/incoming"' EXIT
trap 'exit 1' HUP INT TERM
copy_to "$home/incoming"
sh "$home/incoming/start.sh" --check || refuse "$here is not sound, so nothing was installed"
rm -rf "${home:?}/$new"
mv "$home/incoming" "$home/$new"
trap '' HUP PIPE # Go back if need be, even when the user's connection has dropped.
switch_to "$new"

if [ ! -d "$root/run/systemd/system" ]; then
    say "$name will start when systemd does"
elif restart; then
    say "$name is running"
else
    say "the broker did not start: see \`journalctl -u $name\`"
    [ -n "$old" ] || exit 1
    switch_to "$old"
    restart || fail "nor does the previous folder, which is back in place"
    fail "the previous folder is running again, and still admits whoever has been revoked since"
fi
