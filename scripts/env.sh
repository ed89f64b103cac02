# shellcheck shell=bash
# Source this file in bash or zsh: `. scripts/env.sh`.
# It sets up on first use (see scripts/setup), then puts the right python and mpirun on PATH.

lrsg_activate() {
    local root venv
    root=$(CDPATH='' cd -- "$(dirname -- "$1")/.." >/dev/null && pwd -P) || return
    venv=$("$root/scripts/setup") || return
    # shellcheck source=/dev/null
    . "$venv/lrsg/environment.sh"
    export VIRTUAL_ENV=$venv
    [ "${PATH%%:*}" = "$venv/bin" ] || export PATH="$venv/bin:$PATH"
    hash -r

    if [ "$(id -u)" = 0 ]; then
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    fi
    # In a batch job, more processes than the allocation has is a mistake that mpirun should report.
    if [ -z "${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}" ]; then
        export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
        export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
    fi
}

lrsg_activate "${BASH_SOURCE[0]:-$0}"
