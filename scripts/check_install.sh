#!/bin/sh
# Install the project into a new environment outside the checkout, and run the README's example
# and a case.
# Usage: check_install.sh wheel|sdist|git [python]. The route git installs the last commit.
set -eu
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
"${2:-$root/.venv/bin/python}" -m venv "$work/env"
export PATH="$work/env/bin:$PATH"
cd "$work"

if [ "$1" = git ]; then
    source="sfem-fenicsx[wheels] @ git+file://localhost$root"
else
    # The wheel is built from the source archive, so it shows what that leaves out too.
    "$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
    case "$1" in
    wheel) source="$(ls dist/*.whl)[wheels]" ;;
    sdist) source="$(ls dist/*.tar.gz)[wheels]" ;;
    *) echo "The route is wheel, sdist or git, but got $1." >&2 && exit 2 ;;
    esac
fi
pip install --quiet --constraint "$root/constraints.txt" "$source"

awk '/^```python/ && !seen++ { on = 1; next } /^```/ { on = 0 } on' "$root/README.md" >example.py
python example.py >one.txt
mpirun -n 2 python example.py >two.txt
cat two.txt
test -s one.txt && cmp one.txt two.txt
sfem new settlement case.toml
sfem run case.toml
test -s case-results/report.html
echo "The install from $1 works on $(python --version)."
