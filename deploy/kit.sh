#!/bin/sh
# Builds the folder that installs an agent on a device with no network: install.sh, the unit, and
# wheels of this checkout and of all that an agent needs. Run it on any computer with pip.
set -eu

usage='usage: kit.sh [--extras modbus,iec104,dnp3] [--python "3.11 3.13"] [--arch aarch64] FOLDER'
here=$(CDPATH='' cd -- "$(dirname "$0")" && pwd)
extras=modbus,iec104,dnp3
pythons='3.11 3.13' # those of Raspberry Pi OS Bookworm and Trixie
arch=aarch64

refuse() { echo "kit.sh: $*" >&2; exit 2; }
pip() { "${PYTHON:-python3}" -m pip --quiet --disable-pip-version-check "$@"; }

while [ $# -gt 1 ]; do
    case $1 in
        --extras) extras=$2 ;;
        --python) pythons=$2 ;;
        --arch) arch=$2 ;;
        *) refuse "$usage" ;;
    esac
    shift 2
done
case ${1:--} in -*) refuse "$usage" ;; esac
kit=${1%/}
[ ! -e "$kit" ] || refuse "$kit exists: remove it, or name a new folder"
for extra in $(echo "$extras" | tr , ' '); do # pip would only warn
    sed -n '/^\[project.optional-dependencies]/,/^$/p' "$here/../pyproject.toml" |
        grep -q "^$extra = " || refuse "edgebp has no extra named $extra"
done

mkdir -p "$(dirname "$kit")"
partial=$(mktemp -d "$kit.XXXXXX")
trap 'rm -rf "$partial"' EXIT
trap 'exit 1' HUP INT TERM
wheels=$partial/wheels

# pip takes each platform tag literally, so name every glibc up to Bookworm's.
set -- --platform "manylinux2014_$arch"
for minor in $(seq 17 36); do set -- "$@" --platform "manylinux_2_${minor}_$arch"; done

case $arch in
    aarch64 | x86_64) export EDGEBP_ARCH="$arch" ;;
    *) export EDGEBP_KERNEL=numpy ;;
esac
pip wheel --no-deps --wheel-dir "$wheels" "$here/.."
edgebp=$(echo "$wheels"/edgebp-*.whl)
case $edgebp in
    *-abi3-*) kernel='with the compiled kernel' ;;
    *) kernel='WITHOUT the compiled kernel (EDGEBP_KERNEL=c deploy/kit.sh says why)' ;;
esac
"${PYTHON:-python3}" "$here/requirements.py" "$extras" >"$wheels/requirements.txt"
for python in $pythons; do
    # pip itself, since the device may have none. And typing-extensions, which only older Pythons
    # need: pip judges that by the Python that runs it, whatever --python-version says.
    pip download --dest "$wheels" --only-binary :all: --python-version "$python" "$@" \
        --requirement "$wheels/requirements.txt" pip typing-extensions
done
cp "$here/install.sh" "$here/edgebp.service" "$partial"
chmod -R a+rX "$partial"
mv "$partial" "$kit"
echo "$kit installs edgebp${extras:+[$extras]} on $arch, for Python $pythons, $kernel"
