#!/bin/bash
# sbatch jobs/stencils-gpu.sbatch [NODES]
#SBATCH --job-name=stencils --time=01:00:00
#SBATCH --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8 --mem-per-gpu=48G

# Site settings. Add --account and --partition above, and any module loads here.
HPCPARTICLES=${HPCPARTICLES:-$PWD/.venv/bin/hpcparticles}
MPI=${MPI:-pmi2} # pmi2 for MPICH, pmix for Open MPI; see srun --mpi=list

srun --kill-on-bad-exit --mpi="$MPI" --cpus-per-task="$SLURM_CPUS_PER_TASK" "$HPCPARTICLES" \
    stencils "${1:-nodes.npy}" -k "${K:-50}" --order hilbert --operator laplacian -o "stencils-$SLURM_JOB_ID.h5" --backend gpu
