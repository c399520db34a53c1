#!/bin/sh
# Create .venv and install the project with the extras named as arguments, at pinned versions.
set -eu
cd "$(dirname "$0")/.."

# The DOLFINx wheel needs Python 3.12 or newer, and FFCx compiles against the Python headers.
usable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
header = os.path.join(sysconfig.get_paths()["include"], "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(header))' >/dev/null 2>&1
}

# A name on the path may be a pyenv shim that refuses to run, so each candidate is tried.
find_python() {
    versions="$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")/versions"
    for candidate in python3.13 python3.12 python3 "$versions"/3.13*/bin/python3 \
        "$versions"/3.12*/bin/python3 python3.14 "$versions"/3.14*/bin/python3; do
        if usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

packages="gcc libc6-dev python3-dev python3-venv"
if [ -n "${PYTHON:-}" ] && ! usable "$PYTHON"; then
    fail "PYTHON=$PYTHON is not Python 3.12 or newer with its headers and venv module."
fi

if ! usable .venv/bin/python; then
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "The DOLFINx wheel is for Linux x86-64 only." \
        "Install DOLFINx 0.11 from conda-forge, then run: pip install ."
    complete() { command -v cc >/dev/null && { [ -n "${PYTHON:-}" ] || find_python >/dev/null; }; }
    if ! complete && [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        echo "Installing $packages"
        # shellcheck disable=SC2086
        apt-get update -qq && apt-get install -y -qq --no-install-recommends $packages
    fi
    complete || fail "Found no C compiler, or no Python 3.12 or newer with headers and venv." \
        "Debian 13, Ubuntu 24.04: sudo apt-get install $packages" \
        "Debian 12 has Python 3.11: install 3.13 with pyenv, uv or conda, and pass PYTHON=/its/path."
    python="${PYTHON:-$(find_python)}"
    echo "Creating .venv with $python"
    "$python" -m venv --clear .venv
fi

stamp="$({ pwd; cat pyproject.toml constraints.txt; } | cksum)"
missing=""
for extra in "$@"; do
    [ "$(cat ".venv/extra-$extra" 2>/dev/null)" = "$stamp" ] || missing="$missing,$extra"
done
if [ -n "$missing" ]; then
    echo "Installing sfem-fenicsx[${missing#,}]"
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[${missing#,}]"
    for extra in "$@"; do echo "$stamp" >".venv/extra-$extra"; done
fi
