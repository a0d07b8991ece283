#!/usr/bin/env bash
# Installs the last commit outside the checkout, with current NumPy and SciPy and no MPI, and solves an example.
# The argument is "wheel" (the default) or "git", for a git+file:// URL.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-.venv/bin/python}" -m venv "$scratch/venv"
cd "$scratch"
pip() { venv/bin/python -m pip -q --disable-pip-version-check "$@"; }

case "${1:-wheel}" in
wheel)
    git clone -q "$checkout" source
    pip wheel --no-deps -w wheels ./source
    rm -rf source
    pip install wheels/ddqueue-*.whl
    ;;
git) pip install "git+file://$checkout" ;;
*) echo "usage: $0 [wheel|git]" >&2 && exit 2 ;;
esac

cp "$checkout/examples/tandem.toml" "$checkout/README.md" .
venv/bin/ddqueue solve tandem.toml >output
cat output
# The table must be the README's, line for line.
diff <(sed -n '1,/^jobs_in_line /p' output) <(sed -n '/^\$ ddqueue solve/,/^jobs_in_line /p' README.md | tail -n +2)
venv/bin/python -c 'import numpy, scipy; print("NumPy", numpy.__version__, "and SciPy", scipy.__version__)'
