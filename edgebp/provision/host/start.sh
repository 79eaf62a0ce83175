#!/bin/sh
# Written by `edgebp provision`. Starts Mosquitto in this folder, if it can read every file that its
# configuration names. By itself, Mosquitto would run on without a bridge whose key it cannot read.
# With --check, it starts nothing.
set -eu
PATH=$PATH:/usr/local/sbin:/usr/sbin

fail() { echo "start.sh: $*" >&2; exit 1; }

case $* in '' | --check) ;; *) fail 'usage: start.sh [--check]' ;; esac
CDPATH='' cd -P -- "$(dirname "$0")"
user=$(id -un)
as_user=
if [ "$(id -u)" = 0 ]; then # Mosquitto becomes this user before it reads them.
    id mosquitto >/dev/null 2>&1 || fail "there is no user mosquitto: install Mosquitto's package"
    user=mosquitto
    as_user='setpriv --reuid mosquitto --regid mosquitto --init-groups'
fi

check() {
    $as_user test -r "$1" && return
    [ -e "$1" ] || fail "$PWD/$1 is missing: copy the broker's whole folder again"
    fail "$user cannot read $PWD/$1: as root, run \`chown -R $user: '$PWD'\`"
}

check mosquitto.conf
while read -r option file; do
    case ${option#bridge_} in
        acl_file | password_file) check "$file" ;;
        cafile | certfile | crlfile | keyfile)
            check "$file"
            grep -q -e '^-----END ' -- "$file" || fail "$PWD/$file is damaged: copy it again"
            ;;
    esac
done <<END
$(tr -d '\r' <mosquitto.conf)
END

command -v mosquitto >/dev/null || fail "Mosquitto is not installed"
[ $# = 1 ] || exec mosquitto -c mosquitto.conf
