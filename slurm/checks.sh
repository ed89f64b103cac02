# shellcheck shell=bash
# What slurm/test and slurm/test-hosts have in common.

# Usage: exits_with STATUS COMMAND...
exits_with() {
    local status=0
    "${@:2}" || status=$?
    ((status == $1)) || { echo "Exit status $status, not $1: ${*:2}"; return 1; }
}

# Usage: verified FILE PROCESSES
verified() {
    python -m lrsg_mpi verify "$1" >/dev/null
    python -m lrsg_mpi report "$1" --json | python -c '
import json, sys
sys.exit(json.load(sys.stdin)["processes"] != int(sys.argv[1]))' "$2"
}

# Usage: said_once PATTERN
# job.log holds one error of lrsg, and it matches.
said_once() { [[ $(grep -c 'lrsg: .*error' job.log) == 1 ]] && grep -q "lrsg: error: .*$1" job.log; }

# Usage: run_checks FOLDER NAME...
# Runs each check_NAME in a new folder of its own, and shows the job.log of one that fails.
run_checks() {
    local scratch=$1 check status failed=0
    shift
    for check in "$@"; do
        mkdir "$scratch/$check folder"
        # Not as a condition, which would switch `set -e` off inside the check.
        set +e
        (set -eE && trap 'echo "Failed: $BASH_COMMAND"' ERR && cd "$scratch/$check folder" && "check_$check")
        status=$?
        set -e
        if ((status)); then
            echo "FAILED $check"
            tail -n 30 "$scratch/$check folder/job.log" 2>/dev/null || true
            failed=$((failed + 1))
        else
            echo "ok $check"
        fi
    done
    echo "$(($# - failed)) passed, $failed failed"
    ((failed == 0))
}
