#!/usr/bin/env bash
# One solve on 64 tasks. The arguments are those of `lrsg solve`:
#   slurm/submit slurm/solve.sbatch plate.toml -o plate.h5
#SBATCH --job-name=lrsg-solve
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:30:00

# shellcheck source=slurm/common.sh
. "${LRSG_SLURM:-slurm}/common.sh" || exit 2

(($#)) || set -- diffusion --level 11 --corr-length 2 --terms 15 -o "diffusion-$SLURM_JOB_ID.h5"
launch "$SLURM_NTASKS" solve "$@"
