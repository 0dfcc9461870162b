#!/usr/bin/env bash
# largest_run.sh [FOLDER]: the density paper's largest run, 512³ particles onto 8192³, projected. Needs 4 GB of disk.
set -euo pipefail
cd "${1:-.}"

hpcparticles sample cnfw -n $((512 ** 3)) -o largest-halo.h5
hpcparticles density largest-halo.h5 --grid 8192 --project z -o largest-density.h5 --png largest-density.png
