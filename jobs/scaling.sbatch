#!/bin/bash
# sbatch jobs/scaling.sbatch
# Strong scaling of density on 1, 2, 4, ... ranks. The times go to scaling-JOBID.csv.
# Every job's counts for each rank go to scaling-JOBID-counts.csv and .png, as in the manual for simulated ranks.
#SBATCH --job-name=scaling --time=02:00:00 --nodes=4 --ntasks-per-node=32

# Site settings. Add --account and --partition above, and any module loads here.
HPCPARTICLES=${HPCPARTICLES:-$PWD/.venv/bin/hpcparticles}
CHECKOUT=${CHECKOUT:-$PWD}
MPI=${MPI:-pmi2} # pmi2 for MPICH, pmix for Open MPI; see srun --mpi=list

set -euo pipefail
name=scaling-$SLURM_JOB_ID
srun --kill-on-bad-exit --mpi="$MPI" "$HPCPARTICLES" sample cnfw -n "${PARTICLES:-16777216}" -o "$name-halo.h5"
# Some versions of SLURM set SLURM_NTASKS only if --ntasks is given.
tasks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}
echo ranks,seconds >"$name.csv"
for ((ranks = 1; ranks <= tasks; ranks *= 2)); do
    nodes=$(((ranks + SLURM_NTASKS_PER_NODE - 1) / SLURM_NTASKS_PER_NODE))
    srun --kill-on-bad-exit --mpi="$MPI" --nodes="$nodes" --ntasks="$ranks" "$HPCPARTICLES" \
        density "$name-halo.h5" --grid "${GRID:-2048}" --project z --threads 1 -o "$name-$ranks.h5" |
        awk -v ranks="$ranks" '$1 == "seconds" { print ranks "," $2 }' >>"$name.csv"
    srun --kill-on-bad-exit --mpi="$MPI" --nodes="$nodes" --ntasks="$ranks" "$(dirname "$(command -v "$HPCPARTICLES")")/python" \
        "$CHECKOUT/benchmarks/weak_scaling.py" "$name-counts.csv"
done
