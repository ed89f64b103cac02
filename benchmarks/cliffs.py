"""Look for cliffs: `multilevel` beside `full`, as the variables, sigma, degree, contrast and mesh vary.

    [mpirun -n N] python benchmarks/cliffs.py [SWEEP ...] [--quick]

Times are rank 0's CPU seconds inside `solve`, which other load on the machine disturbs least. The silence is
the longest time between two lines of progress. `full` is left out where its blocks would pass 4 GB.
"""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from runs import markdown_table

from lrsg_mpi import Diffusion, Dirichlet, Mesh, PDEProblem, Solution, Term, Uniform, solve
from lrsg_mpi.backends.launcher import launched_processes
from lrsg_mpi.problems.problem import Problem

SWEEPS = ("variables", "sigma", "degree", "contrast", "mesh")
MOST_UNKNOWNS = 1e8  # of `full`, which keeps five blocks of them
_REPEAT_BELOW_SECONDS = 8
HEADER = ["case", "rank", "of", "`multilevel`, s", "`full`, s", "ratio", "coarse stage", "silence, s"]


@dataclass
class Run:
    solution: Solution
    seconds: float
    coarse_seconds: float
    silence: float


def cookie(level: int, contrast: float) -> Problem:
    """Eight discs, in each of which the coefficient lies between 1 / contrast and 1."""
    centres = [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]
    terms = [
        Term(f"disc{i}", f"(x - {x})**2 + (y - {y})**2 < 0.13**2", Uniform(1 / contrast - 1, 0))
        for i, (x, y) in enumerate(centres)
    ]
    mesh = Mesh.box([(0, 1), (0, 1)], [2**level] * 2)
    return PDEProblem(mesh, source=1, terms=terms, boundary={"all": Dirichlet(0)}, degree=3)


def cases(sweep: str, level: int, quick: bool) -> Iterator[tuple[str, Problem]]:
    def diffusion(terms: int, degree: int, sigma: float = 0.05, level: int = level) -> tuple[str, Problem]:
        label = f"level {level}, M = {terms}, p = {degree}, sigma = {sigma}"
        return label, Diffusion(level=level, corr_length=2, terms=terms, degree=degree, sigma=sigma)

    if sweep == "variables":
        sizes = [(5, 3), (15, 3), (30, 3), (45, 2), (60, 2), (100, 2), (100, 1), (200, 1)]
        yield from (diffusion(*size) for size in sizes[: 2 if quick else None])
    elif sweep == "sigma":
        yield from (diffusion(10, 3, sigma) for sigma in (0.01, 0.1, 0.2, 0.3))
    elif sweep == "degree":
        yield from (diffusion(7, degree, 0.1) for degree in (1, 2, 4, 6))
    elif sweep == "contrast":
        yield from ((f"level {level}, discs, contrast {top}", cookie(level, top)) for top in (1.5, 10, 100))
    else:
        yield from (diffusion(10, 3, level=level + more) for more in (-2, -1, 0, 1))


def timed(problem: Problem, method: str, comm: Any) -> Run:
    said = [("", time.process_time())]
    solution = solve(
        problem, method=method, comm=comm, progress=lambda text, _: said.append((text, time.process_time()))
    )
    said.append(("", time.process_time()))
    if not solution.converged:
        raise SystemExit(f"{method} did not converge on {problem.title}: {solution.reason}")
    spans = [(text, end - start) for (text, start), (_, end) in pairwise(said)]
    coarse = sum(seconds for text, seconds in spans if text.startswith("coarse"))
    return Run(solution, said[-1][1] - said[0][1], coarse, max(seconds for _, seconds in spans))


def best(problem: Problem, method: str, comm: Any) -> Run:
    """Of three runs, unless the first is long."""
    runs = [timed(problem, method, comm)]
    is_short = runs[0].seconds < _REPEAT_BELOW_SECONDS
    if comm.bcast(is_short) if comm else is_short:
        runs += [timed(problem, method, comm) for _ in range(2)]
    return min(runs, key=lambda run: run.seconds)


def compare(label: str, problem: Problem, comm: Any) -> list[object]:
    ours = best(problem, "multilevel", comm)
    n_xi = len(ours.solution.z)
    full = best(problem, "full", comm).seconds if ours.solution.n_x * n_xi <= MOST_UNKNOWNS else math.nan
    figures = [f"{figure:.2f}".replace("nan", "-") for figure in (ours.seconds, full, ours.seconds / full)]
    share = f"{ours.coarse_seconds / ours.seconds:.0%}"
    return [label, ours.solution.rank, n_xi, *figures, share, f"{ours.silence:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sweeps", nargs="*", metavar="SWEEP", help=f"default all: {', '.join(SWEEPS)}")
    parser.add_argument("--quick", action="store_true", help="level 4 for 7, and few variables")
    args = parser.parse_args()
    for sweep in set(args.sweeps) - set(SWEEPS):
        parser.error(f"there is no sweep {sweep!r}; choose from {', '.join(SWEEPS)}")
    comm = None
    if launched_processes() > 1:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    for method in ("multilevel", "full"):  # loads the modules and the kernels
        solve(Diffusion(level=4 if args.quick else 6, terms=10), method=method, comm=comm)
    for sweep in args.sweeps or SWEEPS:
        rows = [compare(*case, comm) for case in cases(sweep, 4 if args.quick else 7, args.quick)]
        if comm is None or not comm.rank:
            print(f"## {sweep}\n\n{markdown_table(HEADER, rows)}", flush=True)


if __name__ == "__main__":
    main()
