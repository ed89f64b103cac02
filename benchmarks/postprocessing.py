"""Time the statistics of a result file: `python benchmarks/postprocessing.py FILE`.

Prints one JSON object. Seconds are the best of `--repeats`, each on a freshly loaded solution, with loading
timed apart. Each job runs in a process of its own, whose peak memory includes the loaded file.
"""

import argparse
import json
import subprocess
import sys
import time

from threadpoolctl import threadpool_info

from lrsg_mpi import Solution, load
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import peak_memory


def fields(solution: Solution) -> object:
    return solution.mean(), solution.variance(), solution.sobol_first(), solution.sobol_total()


def million_samples(solution: Solution) -> object:
    points = solution.points()
    central = points[((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    return solution.at(central).sample(1_000_000)


JOBS = {"fields": fields, "million_samples": million_samples}


def measure(job: str, path: str, repeats: int) -> dict[str, float]:
    loading, working = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        solution = load(path)
        loaded = time.perf_counter()
        JOBS[job](solution)
        working.append(time.perf_counter() - loaded)
        loading.append(loaded - start)
        del solution
    return {
        "seconds": min(working),
        "load_seconds": min(loading),
        "peak_memory_bytes": peak_memory(Group()),
        "threads": min((library["num_threads"] for library in threadpool_info()), default=1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", choices=JOBS, help="run only this job, in this process")
    args = parser.parse_args()
    if args.job:
        print(json.dumps(measure(args.job, args.file, args.repeats)))
        return
    command = [sys.executable, __file__, args.file, "--repeats", str(args.repeats), "--job"]
    print(json.dumps({job: json.loads(subprocess.check_output([*command, job])) for job in JOBS}))


if __name__ == "__main__":
    main()
