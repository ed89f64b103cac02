#!/usr/bin/env bash
# A solve that may outlast the time limit. Five minutes before it, the job saves and requeues itself:
#   slurm/submit slurm/requeue.sbatch plate.checkpoint plate.toml -o plate.h5
# The warning must come earlier than one iteration and one save take; change it with --signal.
#SBATCH --job-name=lrsg-requeue
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# The solver watches for this file, and removes it once it has saved. So the job needs neither a launcher that
# passes signals on, nor its exit status, which is a killed task's if one task exits late.
stop_file=${1:-}.stop-$SLURM_JOB_ID
warned=0
trap 'warned=1; : >"$stop_file"' USR1
trap 'rm -f -- "$stop_file"' EXIT
rm -f -- "$stop_file"

# shellcheck source=slurm/common.sh
. "${LRSG_SLURM:-slurm}/common.sh" || exit 2

(($# > 1)) || refuse "Usage: slurm/requeue.sbatch CHECKPOINT ARGS, where ARGS are those of lrsg solve."
((!warned)) || refuse "The warning came before the solve began. Ask for more --time."
launch "$SLURM_NTASKS" solve "${@:2}" --checkpoint "$1" --stop-file "$stop_file" &
solver=$!
# A trapped signal ends `wait` early. The last one returns the status of the finished launcher.
while kill -0 "$solver" 2>/dev/null; do wait "$solver" || true; done
status=0
wait "$solver" || status=$?

# Only the warning requeues: a job that was cancelled saves too, but stays cancelled.
if ((warned && status)) && [[ ! -e $stop_file ]]; then
    ((${SLURM_RESTART_COUNT:-0} < ${LRSG_MAX_REQUEUES:-20})) ||
        refuse "Requeued ${SLURM_RESTART_COUNT:-0} times. Submit again to go on from $1."
    echo "Requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$SLURM_JOB_ID"
    status=4
fi
exit "$status"
