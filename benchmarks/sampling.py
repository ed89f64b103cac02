"""Cost against true error, of lrsg_mpi and of sampling: `python benchmarks/sampling.py [--counts]`.

True errors and the samplers' counts come from a grid of 33 x 33 nodes. The counts are kept in
out/sampling-counts.json, and `--counts` stops there. Times come from real solves on 513 x 513 nodes and 2
processes. Prints a table, and draws out/sampling.png.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from cases import write_on_square
from runs import HERE, checked, load_results, lrsg_solve, machine, markdown_table, run_json, save_results
from sample_counts import COARSE, count, error_of, galerkin, moments_of
from sample_solves import LEVELS, Timing

from lrsg_mpi.adaptivity import rehearsal
from lrsg_mpi.backends.threads import limited_threads

ACCURACIES = {"headline": (1e-2, 1e-3), "many-modes": (1e-2, 1e-3), "flow-cell": (5e-2, 1e-2)}
PROCESSES = 2
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_FOR_SOLVER = 0.3  # the share of the error that a sample's iteration may leave
_FITTED = 5  # the last Sobol sizes, through which a power law goes on


@dataclass
class Samplers:
    """The seconds that each method takes for an error. Only solves and the preconditioner's set-up count."""

    counts: dict[str, Any]
    timings: dict[int, list[Timing]]

    def seconds(self, level: int, solves: float, error: float) -> float:
        """With the best solver for that many."""
        each = self.timings[level]
        return min(t.setup + solves * t.seconds(_FOR_SOLVER * error) / PROCESSES for t in each)

    def sobol_points(self, error: float) -> float:
        sizes, errors = np.log(self.counts["sobol"]).T
        if math.log(error) >= errors.min():
            return math.exp(np.interp(-math.log(error), -np.minimum.accumulate(errors), sizes))
        slope = np.polyfit(sizes[-_FITTED:], errors[-_FITTED:], 1)[0]
        return math.exp(sizes[-1] + (math.log(error) - errors[-1]) / slope)

    def grid_points(self, error: float) -> float:
        """The first grid that meets the error, of either family; infinite if none did."""
        grids = (grid for family in self.counts["sparse_grids"].values() for grid in family)
        return min((solves for solves, found in grids if found <= error), default=math.inf)

    def sobol(self, error: float) -> float:
        return self.seconds(max(self.timings), self.sobol_points(error), error)

    def sparse_grid(self, error: float) -> float:
        return self.seconds(max(self.timings), self.grid_points(error), error)

    def _levels(self, coarsest: int, alone: bool, squared_error: float, error: float) -> float:
        """Giles's sample sizes for the differences above `coarsest`, and if `alone` for that level too."""
        levels, known = range(coarsest + (not alone), max(self.timings) + 1), self.counts["variances"]
        variances = np.array(
            [known["alone" if at == coarsest else "difference"][at - LEVELS[0]] for at in levels]
        )
        one = {at: min(t.seconds(_FOR_SOLVER * error) for t in own) for at, own in self.timings.items()}
        costs = np.array([one[at] + (one[at - 1] if at > coarsest else 0) for at in levels])
        sizes = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / squared_error
        solves = dict.fromkeys(range(coarsest, levels.stop), 0.0)
        for at, size in zip(levels, np.maximum(sizes, PROCESSES), strict=True):
            solves[at] += size
            solves[max(at - 1, coarsest)] += size * (at > coarsest)
        return sum(self.seconds(at, size, error) for at, size in solves.items())

    def multilevel(self, error: float) -> float:
        """From the best coarsest level."""
        return min(self._levels(coarsest, True, error**2, error) for coarsest in self.timings)

    def multilevel_sobol(self, error: float) -> float:
        """Sobol points on the grid of the counts, and random ones for the differences above it."""
        return min(
            self.seconds(COARSE, self.sobol_points(math.sqrt(share) * error), error)
            + self._levels(COARSE, False, (1 - share) * error**2, error)
            for share in np.linspace(0.05, 0.95, 19)
        )

    @property
    def methods(self) -> dict[str, Callable[[float], float]]:
        return {
            "Sobol points": self.sobol,
            "adaptive sparse grid": self.sparse_grid,
            "multilevel Monte Carlo": self.multilevel,
            "multilevel, Sobol points at its base": self.multilevel_sobol,
        }


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _measured(case: str, counts: dict[str, Any], level: int, folder: Path) -> dict[str, Any]:
    _say(f"{case}: timing the samples")
    samples = checked(run_json([HERE / "sample_solves.py", case, level], PROCESSES, _ONE_THREAD))["levels"]
    runs = []
    for accuracy in ACCURACIES[case]:
        _say(f"{case}: lrsg_mpi at the accuracy {accuracy:g}")
        with patch.object(rehearsal, "_LEAST_ROWS", 0):  # so that the basis is chosen as on the timed grid
            error = error_of(moments_of(galerkin(case, folder, accuracy)), np.array(counts["truth"]))
        run = checked(lrsg_solve([write_on_square(folder, case, level), "--accuracy", accuracy], PROCESSES))
        runs.append({"accuracy": accuracy, "error": error, "seconds": run["wall"]})
    return {"samples": samples, "runs": runs}


def _table(samplers: dict[str, Samplers], times: dict[str, Any]) -> str:
    rows = []
    for case, own in samplers.items():
        for run in times[case]["runs"]:
            error, cells = run["error"], []
            solves = {own.sobol: own.sobol_points(error), own.sparse_grid: own.grid_points(error)}
            for method in own.methods.values():
                cell = f"{method(error):,.1f}" + (f" ({solves[method]:,.0f})" if method in solves else "")
                cells.append(cell if math.isfinite(method(error)) else "not reached")
            rows.append([case, f"{run['accuracy']:g}", f"{error:.1e}", f"{run['seconds']:.1f}", *cells])
    names = next(iter(samplers.values())).methods
    return markdown_table(["case", "accuracy", "true error", "lrsg_mpi", *names], rows)


def _draw(samplers: dict[str, Samplers], times: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(samplers), 4), layout="constrained")
    for axes, (case, own) in zip(
        figure.subplots(1, len(samplers), squeeze=False)[0], samplers.items(), strict=True
    ):
        seconds, errors = np.transpose([(run["seconds"], run["error"]) for run in times[case]["runs"]])
        axes.loglog(seconds, errors, "ko-", label="lrsg_mpi", zorder=3)
        span = np.geomspace(max(ACCURACIES[case][0], 2 * errors.max()), errors.min() / 2, 60)
        for name, method in own.methods.items():
            axes.loglog([method(error) for error in span], span, label=name)
        axes.set(title=case, xlabel=f"seconds on {PROCESSES} processes", ylabel="true error")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", action="store_true", help="only count the solves")
    parser.add_argument("--cases", nargs="+", choices=ACCURACIES, default=list(ACCURACIES))
    parser.add_argument("--level", type=int, choices=range(COARSE + 1, LEVELS.stop), default=LEVELS[-1])
    parser.add_argument("--out", type=Path, default=HERE.parent / "out")
    args = parser.parse_args()
    counts, times = load_results(args.out / "sampling-counts.json"), {}
    with tempfile.TemporaryDirectory() as folder, limited_threads():
        for case in args.cases:
            if case not in counts:
                _say(f"{case}: counting")
                counts[case] = count(case, Path(folder), _say)
                save_results(args.out / "sampling-counts.json", counts)
            if not args.counts:
                times[case] = _measured(case, counts[case], args.level, Path(folder))
                save_results(args.out / "sampling-times.json", times)
    if args.counts:
        return
    samplers = {
        case: Samplers(
            counts[case], {int(at): [Timing(**t) for t in own] for at, own in found["samples"].items()}
        )
        for case, found in times.items()
    }
    print(f"Seconds, and in brackets the solves, on {2**args.level + 1}^2 nodes; {machine()}.\n")
    print(_table(samplers, times))
    for case in samplers:
        print(f"{case}: the true errors are certain to about {counts[case]['truth_error']:.0e}.")
    _draw(samplers, times, args.out / "sampling.png")


if __name__ == "__main__":
    main()
