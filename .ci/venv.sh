# Sourced by ./run and ./check. Installs the checkout, with $extras, into .venv, and does so again
# only when pyproject.toml or the kernel's C changes. Sets $root and $venv.
root=$(CDPATH='' cd -- "$(dirname "$0")" && pwd)
venv=$root/.venv
installed=$venv/installed${extras:+-$extras}

sources() { cat "$root/pyproject.toml" "$root/hatch_build.py" "$root"/edgebp/kernel/*.[ch]; }

if ! sources | cmp -s - "$installed"; then
    if [ ! -x "$venv/bin/pip" ]; then
        for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python} ''; do
            [ -n "$python" ] || { echo "edgebp needs Python 3.11 or newer" >&2; exit 1; }
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        "$python" -m venv "$venv" >&2
    fi
    echo "Installing edgebp into $venv" >&2
    # The kernel is built if it can be, whichever this run is to use.
    EDGEBP_KERNEL='' "$venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
    sources >"$installed"
fi
