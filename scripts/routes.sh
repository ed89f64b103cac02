# shellcheck shell=bash disable=SC2154  # scripts/setup defines venv and state
# The ways to get PETSc, for scripts/setup. Each route_NAME creates the environment or returns non-zero.
# They run as conditions, where `set -e` is off, so every step that can fail is checked.

say() { printf 'lrsg set-up: %s\n' "$*" >&2; }

scripts=$(dirname -- "${BASH_SOURCE[0]}")
# shellcheck source=scripts/apt.sh
. "$scripts/apt.sh"

venv_pip() {
    PIP_DISABLE_PIP_VERSION_CHECK=1 "$venv/bin/python" -m pip install --quiet \
        --constraint "$state/constraints.txt" "$@"
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

# Prints the path of the first command that exists, passing over the environment that is about to be replaced.
first_command() {
    local name
    for name in "$@"; do
        PATH=${PATH//"$venv/bin:"/} command -v "$name" && return
    done
}

base_python() {
    local name found
    for name in ${LRSG_PYTHON:+"$LRSG_PYTHON"} python3 python python3.{14,13,12,11}; do
        found=$(first_command "$name") && is_recent "$found" && echo "$found" && return
        [[ -z ${LRSG_PYTHON:-} ]] || break
    done
    return 1
}

# Usage: new_venv PYTHON [OPTION...]
new_venv() {
    local python=$1
    shift
    rm -rf "${venv:?}"/{bin,include,lib,lib64,share,etc,pyvenv.cfg} "$state"/{route,installed-*}
    : >"$state/environment.sh"
    : >"$state/constraints.txt"
    "$python" -m venv "$@" "$venv"
}

remember() { printf 'export %s=%q\n' "$1" "$2" >>"$state/environment.sh"; }

# Another MPI's launcher may come earlier on PATH, so the matching one gets a stand-in in the environment.
use_launcher() {
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$1" >"$venv/bin/mpirun" && chmod +x "$venv/bin/mpirun"
}

# A petsc4py that was built against NumPy 1 cannot be imported under NumPy 2.
keep_numpy_of() {
    "$1" -c 'import numpy; print("numpy<2" if numpy.__version__.startswith("1.") else "")' >"$state/constraints.txt"
}

has_petsc() {
    "$1" -c '
import mpi4py, numpy, petsc4py, petsc4py.lib, sys
scalar = numpy.dtype(petsc4py.lib.ImportPETSc().ScalarType)
if scalar != "float64":
    print(f"lrsg set-up: Passing over the PETSc of {sys.executable}: it computes in {scalar}, not float64.")
    sys.exit(1)
sys.exit(tuple(map(int, petsc4py.__version__.split(".")[:2])) < (3, 18))' 2>/dev/null
}

# Two processes must form one world, the same for mpi4py and PETSc.
check_petsc() (
    # shellcheck source=/dev/null
    . "$state/environment.sh"
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1
    export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    has_petsc "$venv/bin/python" || return
    "$venv/bin/python" "$scripts/time_limit.py" 120 "$venv/bin/mpirun" -n 2 "$venv/bin/python" -c '
from mpi4py import MPI
from petsc4py import PETSc
raise SystemExit(not MPI.COMM_WORLD.size == PETSc.COMM_WORLD.size == 2)' </dev/null 2>&1 | tail -n 12 && return
    say "mpirun -n 2 did not give mpi4py and PETSc one world of 2 processes."
    # Login nodes often forbid MPI, and the site's own installation is still the one to use.
    [[ $route == existing ]] && say "Check it in a job with 'mpirun -n 2 python -m lrsg_mpi doctor'."
)

route_existing() {
    local python launcher library
    python=$(base_python) && has_petsc "$python" || return
    launcher=$(first_command "$(dirname -- "$python")"/{mpirun,mpiexec} mpirun mpiexec srun) || return
    say "Using the petsc4py of $python, with $launcher."
    new_venv "$python" && keep_numpy_of "$python" && use_launcher "$launcher" || return
    # Unlike --system-site-packages, this also reaches a virtual environment's packages and a module's.
    "$python" -c '
import os, site, mpi4py, numpy, petsc4py
folders = [os.path.dirname(package.__path__[0]) for package in (numpy, mpi4py, petsc4py)]
print(*dict.fromkeys(folders + site.getsitepackages()), sep="\n")' \
        >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/petsc.pth" || return
    # mpi4py's wheels look for MPI under the interpreter's prefix, which is now another.
    for library in "$("$python" -c 'import sys; print(sys.prefix)')"/lib/libmpi.{so.12,so.40,12.dylib,40.dylib}; do
        [[ ! -e $library ]] || remember MPI4PY_LIBMPI "$library"
    done
    [[ -z ${PETSC_DIR:-} ]] || remember PETSC_DIR "$PETSC_DIR"
    [[ -z ${PETSC_ARCH:-} ]] || remember PETSC_ARCH "$PETSC_ARCH"
}

route_system() {
    local folder python=/usr/bin/python3
    command -v apt-get >/dev/null || return
    [[ ! -x $python ]] || is_recent $python || return
    apt_install python3-petsc4py python3-mpi4py python3-venv openmpi-bin || return
    for folder in /usr/lib/petscdir/*/*-real /usr/lib/petsc; do
        if PETSC_DIR=$folder PYTHONPATH='' has_petsc $python; then
            say "Using the distribution's PETSc in $folder."
            new_venv $python --system-site-packages && PYTHONPATH='' keep_numpy_of $python || return
            remember PETSC_DIR "$folder"
            echo 'unset PETSC_ARCH' >>"$state/environment.sh"
            use_launcher "$(first_command /usr/bin/mpirun{.openmpi,})"
            return
        fi
    done
    say "The distribution has no real-scalar petsc4py 3.18 or newer that imports."
    return 1
}

has_lapack() {
    local library
    for library in -lopenblas '-llapack -lblas' -lmkl_rt -lflexiblas; do
        # shellcheck disable=SC2086  # two flags in one entry
        echo 'char dgetrf_(void); int main(void) { return dgetrf_(); }' |
            cc -x c - $library -o "$state/probe" 2>/dev/null && return
    done
    return 1
}

route_pip() (
    local python
    python=$(base_python) || return
    if ! { command -v make >/dev/null && { [[ -n ${PETSC_CONFIGURE_OPTIONS:-} ]] || has_lapack; }; }; then
        say "Building PETSc needs a C compiler, make, BLAS and LAPACK."
        apt_install build-essential python3-dev libopenblas-serial-dev || return
    fi
    new_venv "$python" || return
    echo 'unset PETSC_DIR PETSC_ARCH' >>"$state/environment.sh"
    unset PETSC_DIR PETSC_ARCH
    export PATH=$venv/bin:$PATH
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0}
    say "Building PETSc with pip: 12 to 20 minutes on two cores. LRSG_PETSC=none runs without it, on one process."
    venv_pip --upgrade pip numpy || return
    # Built wheels hold the paths of one MPI, so none is taken from pip's cache or left in it.
    # Distributions ship an mpicc without its headers, so it has to prove itself.
    if command -v mpirun >/dev/null && mpicc -E -x c - <<<'#include <mpi.h>' &>/dev/null; then
        say "Building against the MPI of $(command -v mpicc)."
        use_launcher "$(command -v mpirun)" && venv_pip --no-cache-dir --no-binary mpi4py mpi4py || return
    else
        venv_pip mpich mpi4py || return
    fi
    venv_pip --no-cache-dir petsc && venv_pip --no-cache-dir petsc4py
)

route_none() {
    local python
    python=$(base_python) && new_venv "$python" || return
    say "Going on without PETSc: the embedded backend solves on one process."
}
