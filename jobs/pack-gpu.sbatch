#!/bin/bash
# sbatch jobs/pack-gpu.sbatch [SHAPE]
#SBATCH --job-name=pack --time=01:00:00
#SBATCH --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8 --mem-per-gpu=48G
#SBATCH --signal=USR1@120 --requeue --open-mode=append

# Site settings. Add --account and --partition above, and any module loads here.
HPCPARTICLES=${HPCPARTICLES:-$PWD/.venv/bin/hpcparticles}
MPI=${MPI:-pmi2} # pmi2 for MPICH, pmix for Open MPI; see srun --mpi=list

saved() { stat -c %y "packing-$SLURM_JOB_ID.h5.checkpoint" 2>/dev/null; }
before=$(saved)
srun --kill-on-bad-exit --mpi="$MPI" --cpus-per-task="$SLURM_CPUS_PER_TASK" "$HPCPARTICLES" \
    pack --shape "${1:-dimer}" --size "${SIZE:-5000}" -o "packing-$SLURM_JOB_ID.h5" --backend gpu --resume && exit
# A run that stopped with a new checkpoint goes back in the queue.
[ "$(saved)" != "$before" ] && scontrol requeue "$SLURM_JOB_ID"
