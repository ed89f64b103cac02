# shellcheck shell=bash
# The start of every job. sbatch runs a copy of the job's script, so LRSG_SLURM says where this folder is.
export LRSG_SLURM=${LRSG_SLURM:-$PWD/slurm}
# shellcheck source=slurm/site.sh
. "${LRSG_SITE:-$LRSG_SLURM/site.sh}"
load_environment || exit 2
set -euo pipefail # only now, since module systems rarely survive it

# Usage: launch N ARGS...
# It replaces the shell, so that a signal to the job reaches the launcher.
launch() {
    local processes=$1
    shift
    exec "${launcher[@]}" -n "$processes" python -m lrsg_mpi "$@" </dev/null
}

refuse() {
    echo "$*" >&2
    exit 2
}
