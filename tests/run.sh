#!/usr/bin/env bash
# Installs hpcparticles and MPICH into .venv and runs the tests. Arguments go to pytest.
# --slow adds the slow ones. --stacks adds those too, and the ones that need root and the Debian packages that .ci/run installs.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=mpich,test
workers=2
if [[ " $* " == *" --stacks "* ]]; then extras+=,docs,gpu-checks workers=3; fi # those tests often wait
source jobs/environment.sh "$extras"

unset PYTHONDONTWRITEBYTECODE # pytest caches its rewritten tests that way
python -m pytest --numprocesses "$workers" --dist loadgroup "$@"
