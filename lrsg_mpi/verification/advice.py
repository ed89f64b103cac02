"""Which settings would make a surrogate more accurate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lrsg_mpi.results.summary import Summary
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import basis_size
from lrsg_mpi.verification.spot_checks import SpotCheck

_RESOLUTION = 1e-8  # of the deterministic solves at best, relative to the standard deviation
_GAIN = 30  # asked of the statistics: realisations gain at least its root
_LOOSEST, _TIGHTEST = 1e-3, 1e-8  # accuracies that are worth asking for
_LOWEST_TOL = 1e-13  # rounding may keep a residual above anything lower


@dataclass(frozen=True)
class Advice:
    text: str
    change: str | None = None  # "degree" for the chaos basis, "tol" for the iteration and the rank
    settings: dict[str, Any] = field(default_factory=dict)


def _round_down(value: float) -> float:
    return float(f"1e{math.floor(math.log10(max(value, 1e-300)))}")


def _settings(change: str, error: float, chaos: Chaos, summary: Summary) -> dict[str, Any]:
    """A tolerance alone is no cure: the residual may be far under it already, or blind to the error."""
    estimate = summary.errors.chaos if change == "degree" else summary.errors.solver
    # What the basis lacks is orthogonal to the rest, so it moves the statistics at second order.
    likely = min(error, 1.0) ** 2 if change == "degree" else error
    accuracy = _round_down(min(min(estimate or likely, error) / _GAIN, _LOOSEST))
    tol = _round_down(summary.residual / _GAIN)
    lower_tol = {"tol": tol} if tol >= _LOWEST_TOL else {}
    if accuracy < _TIGHTEST and change == "tol" and lower_tol:
        return lower_tol
    if accuracy < _TIGHTEST and chaos.size == basis_size(len(chaos.variables), chaos.degree):
        return {"degree": chaos.degree + 1} | lower_tol
    settings: dict[str, Any] = {"accuracy": max(accuracy, _TIGHTEST)}
    if summary.options.get("method") not in ("multilevel", "full"):  # the paper's stop at their tolerance
        settings["method"] = "multilevel"
    return settings | (lower_tol if change == "tol" else {})


def advise(checks: Sequence[SpotCheck], chaos: Chaos | None, summary: Summary) -> Advice:
    if chaos is None:
        return Advice(
            "A system with its own G matrices has no variables to sample. Only its residual was checked."
        )
    if not checks:
        return Advice("No deterministic solve was made, so the degree is unchecked.")
    solved = [check for check in checks if math.isfinite(check.error + check.from_tol)]
    if len(solved) < len(checks):
        return Advice(
            f"The deterministic problem could not be solved at {len(checks) - len(solved)} of {len(checks)} "
            "samples, most likely because the coefficient is negative there. No degree or tolerance mends "
            "that: narrow the variables' distributions."
        )
    from_degree, from_tol = max(c.from_degree for c in checks), max(c.from_tol for c in checks)
    error = max(check.error for check in checks)
    if error < max(_RESOLUTION, *(10 * check.resolution for check in checks)):
        return Advice("The surrogate is as accurate as the deterministic solves. Change nothing.")
    if max(check.from_form for check in checks) > max(from_degree, from_tol):
        return Advice(
            "The mesh limits the accuracy: the lognormal field varies much within a cell. Refine it."
        )
    change = "degree" if from_degree >= from_tol else "tol"
    settings = _settings(change, error, chaos, summary)
    cause = "The chaos basis limits" if change == "degree" else "The iteration and the rank limit"
    flags = " ".join(f"--{name} {value}" for name, value in settings.items())
    free = ", and without a fixed degree" if "accuracy" in settings else ""
    return Advice(f"{cause} the accuracy. For more, solve again with {flags}{free}.", change, settings)
