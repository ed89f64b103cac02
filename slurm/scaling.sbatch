#!/usr/bin/env bash
# Strong and weak scaling of a benchmark within one allocation, drawn in FOLDER/scaling.png:
#   slurm/submit slurm/scaling.sbatch FOLDER STRONG_LEVEL WEAK_LEVEL [ARGS of lrsg solve]
# Strong: one level on 1, 2, 4, ... processes. Weak: from WEAK_LEVEL, a level more for four times the processes.
#SBATCH --job-name=lrsg-scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00

# shellcheck source=slurm/common.sh
. "${LRSG_SLURM:-slurm}/common.sh" || exit 2

folder=${1:-scaling-$SLURM_JOB_ID}
strong_level=${2:-10}
weak_level=${3:-8}
[[ $strong_level$weak_level =~ ^[0-9]+$ ]] || refuse "The second and third arguments are grid levels."
arguments=("${@:4}")
((${#arguments[@]})) || arguments=(diffusion --corr-length 2 --terms 15)
[[ -z $(ls -A -- "$folder" 2>/dev/null) ]] || refuse "$folder is not empty. Name a new folder."
mkdir -p -- "$folder"

# Usage: measure STUDY PROCESSES LEVEL
# The plot takes the fastest of the repeats, which leaves out the run that compiled the kernels.
measure() {
    for repeat in 1 2 3; do
        (launch "$2" solve "${arguments[@]}" --level "$3" --json) >"$folder/run.part"
        mv -- "$folder/run.part" "$folder/$1-$2-$repeat.json"
    done
}

for ((processes = 1; processes <= SLURM_NTASKS; processes *= 2)); do
    measure strong "$processes" "$strong_level"
done
for ((processes = 1, level = weak_level; processes <= SLURM_NTASKS; processes *= 4, level++)); do
    measure weak "$processes" "$level"
done
python "$LRSG_SLURM/plot_scaling.py" "$folder"
