# shellcheck shell=bash disable=SC2034  # the jobs use these settings
# Everything that depends on the site. Edit this file, or name your own copy in LRSG_SITE.

# Given to sbatch by slurm/submit. For example: (--account=my-project --partition=compute)
sbatch_options=()

# What starts the processes; the jobs append `-n N`. For example: (srun --mpi=pmix --kill-on-bad-exit)
launcher=(mpirun)

# Runs at the start of each job. It must leave a `python` on PATH that has lrsg_mpi.
load_environment() {
    # module load openmpi petsc python
    # shellcheck source=scripts/env.sh
    . "$LRSG_SLURM/../scripts/env.sh"
}
