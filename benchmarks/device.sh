#!/usr/bin/env bash
# Checks, times and profiles every job on this machine's GPU in under 8 minutes, and writes one Markdown report.
# It installs nothing and needs no network. See --help, and "A report on your GPU" in docs/clusters.md.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

# A copy that was built in place serves as it is. Otherwise the package must be installed.
if compgen -G "$root/hpcparticles/backend/_kernels_*" >/dev/null; then
    export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
fi
exec "${PYTHON:-python3}" "$root/benchmarks/device.py" "$@"
