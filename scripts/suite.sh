# shellcheck shell=bash
# The test suite, in whichever environment is active. For scripts/test and scripts/test-versions.

prepare_for_tests() {
    # The tests start Python hundreds of times, and each would compile whatever has no fresh bytecode.
    unset PYTHONDONTWRITEBYTECODE
    # They start more processes than there are cores, so none may bind to a core or spin on it.
    # Open MPI 4 reads the OMPI names, and Open MPI 5 the PRTE ones.
    export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
    export OMPI_MCA_mpi_yield_when_idle=1 OPENBLAS_NUM_THREADS=1
}

# Usage: run_suite [--slow]
run_suite() (
    marks="not slow" limit=900 failed=()
    [[ $* != --slow ]] || marks="slow or not slow" limit=3600
    reports=$(mktemp -d)
    trap 'rm -rf "$reports"' EXIT
    prepare_for_tests
    limited() { python scripts/time_limit.py "$limit" "$@" </dev/null; }

    echo "== One process"
    limited python -m pytest -q -m "$marks" --numprocesses 2 --dist worksteal --ignore tests/mpi ||
        failed+=("one process")

    if ! python -c 'import petsc4py' 2>/dev/null; then
        failed+=("MPI, since this environment has no PETSc (see docs/install.md)")
    else
        for processes in 1 2 3; do
            echo "== mpirun -n $processes"
            folder=$reports/$processes status=0
            mkdir "$folder"
            limited mpirun -n "$processes" python scripts/mpi_pytest.py "$folder" -q -m "$marks" || status=$?
            if ((status != 0)); then
                find "$folder" -name '*.log' -exec tail -v -n 60 {} +
                failed+=("mpirun -n $processes (exit status $status)")
            elif [[ ! -e $folder/passed-$((processes - 1)) ]]; then
                failed+=("mpirun -n $processes (the processes did not form one world)")
            fi
        done
    fi

    if ((${#failed[@]})); then
        printf 'FAILED: %s\n' "${failed[@]}" >&2
        exit 1
    fi
)
