"""Usage: python faulty_run.py FAULT RANKS ARGS...

The command line with ARGS, where the processes in the comma-separated RANKS meet FAULT.
"""

import os
import resource
import signal
import sys
import time

import numpy as np

from lrsg_mpi.backends import failure
from lrsg_mpi.backends.launcher import launched_rank
from lrsg_mpi.cli.main import main


def before(owner, name, action, calls=(1,)):
    """Run `action` before the given calls of `owner.name`, or before all of them."""
    original, count = getattr(owner, name), 0

    def patched(*args, **options):
        nonlocal count
        count += 1
        if calls is None or count in calls:
            action()
        return original(*args, **options)

    setattr(owner, name, patched)


def bug():
    raise ZeroDivisionError("injected fault")


def install(fault):
    from lrsg_mpi.linalg.vcycle import VCycle
    from lrsg_mpi.solvers import driver
    from lrsg_mpi.solvers.monitor import Monitor
    from lrsg_mpi.storage import files as output

    if fault in ("exception", "memory"):  # the others will never fail, so the suite need not wait for them
        failure.GRACE_SECONDS = 0.2
    if fault == "exception":
        before(VCycle, "__call__", bug, calls=(5,))
    elif fault == "memory":
        before(Monitor, "step", lambda: np.empty(2**58), calls=(2,))
    elif fault == "coarse":
        before(driver, "coarse_basis", bug)
    elif fault == "disk":  # writes beyond this size fail, as on a full disk
        limit = (20_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1])
        before(Monitor, "step", lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit), calls=(3,))
    elif fault == "killed-saving":
        before(output, "_flush", lambda: os.kill(os.getpid(), signal.SIGKILL), calls=(5,))
    elif fault == "slow":
        before(Monitor, "step", lambda: time.sleep(0.5), calls=None)
    else:
        raise SystemExit(f"no fault {fault}")


if __name__ == "__main__":
    if str(launched_rank()) in sys.argv[2].split(","):
        install(sys.argv[1])
    sys.exit(main(sys.argv[3:]))
