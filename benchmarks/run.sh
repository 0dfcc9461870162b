#!/usr/bin/env bash
# Installs the peers and runs benchmarks/run.py, which takes the arguments. It needs voro++ and CGAL:
# on Debian, apt-get install voro++ libcgal-dev.
set -euo pipefail
cd "$(dirname "$0")/.."
source jobs/environment.sh mpich,bench

export FMM_PYTHON=$PWD/.venv-fmm/bin/python
[ -x "$FMM_PYTHON" ] || python -m venv .venv-fmm
"$FMM_PYTHON" -m pip install --quiet --disable-pip-version-check 'numpy<2' fmm2dpy
python benchmarks/run.py "$@"
