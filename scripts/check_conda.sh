#!/bin/sh
# Build the conda package, install it beside conda-forge's DOLFINx, and run the tests there.
# Usage: check_conda.sh [arguments of pytest]. It needs micromamba, and works in build/conda.
set -eu
cd "$(dirname "$0")/.."
work="$PWD/build/conda"
command -v micromamba >/dev/null || { echo "This check needs micromamba on the PATH." >&2; exit 1; }

rm -rf "$work"
micromamba create -qy -p "$work/builder" -c conda-forge rattler-build
"$work/builder/bin/rattler-build" build --quiet --recipe conda/recipe.yaml --output-dir "$work/channel" --test skip
micromamba create -qy -p "$work/env" -c "$work/channel" -c conda-forge sfem-fenicsx mpich pip
run() { env OMP_NUM_THREADS=1 XDG_CONFIG_HOME="$PWD/tests/config" micromamba run -p "$work/env" "$@"; }
run sfem --version
run pip install --quiet gmsh hypothesis pandas pytest pytest-xdist vtk
run python -m pytest -n 2 "$@"
