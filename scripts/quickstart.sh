#!/usr/bin/env bash
# Sets everything up and solves an example on two ranks. Arguments go to `ddqueue solve`.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
source scripts/environment.sh
exec mpiexec -n 2 .venv/bin/ddqueue solve examples/tandem.toml "$@"
