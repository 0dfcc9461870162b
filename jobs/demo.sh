#!/usr/bin/env bash
# Installs hpcparticles and MPICH into .venv, and makes a density map of a generated halo on 2 ranks.
set -euo pipefail
cd "$(dirname "$0")/.."
source jobs/environment.sh mpich

mpiexec -n 2 hpcparticles sample cnfw -n 1000000 -o halo.h5 --quiet
mpiexec -n 2 hpcparticles density halo.h5 --grid 512 --project z -o halo-density.h5 --png halo-density.png
