"""Which settings would make a surrogate more accurate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lrsg_mpi.adaptivity.reference import MOST_POLYNOMIALS
from lrsg_mpi.results.summary import Summary
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import basis_size
from lrsg_mpi.verification.spot_checks import SpotCheck

_RESOLUTION = 1e-8  # of the deterministic solves at best, relative to the standard deviation
_GAIN = 30  # asked of the statistics: realisations gain at least its root
_ADAPTED_GAIN = 3  # asked of a solve that adapts the mesh
_ALIKE = 3  # two causes within this factor are both named
_NEGLIGIBLE_MESH = 1e-6  # an estimate of the mesh's error that may be the comparison's own noise
_LOOSEST, _TIGHTEST = 1e-3, 1e-8  # accuracies that are worth asking for
_LOWEST_TOL = 1e-13  # rounding may keep a residual above anything lower
_TYPICAL_RATE = 0.75  # the power of its size with which the error of a large sparse basis falls
_FOR_BASIS = 0.3  # its usual share of an accuracy


@dataclass(frozen=True)
class Advice:
    text: str
    change: str | None = None  # "degree" for the chaos basis, "tol" for the iteration and the rank
    settings: dict[str, Any] = field(default_factory=dict)


def _round_down(value: float) -> float:
    return float(f"1e{math.floor(math.log10(max(value, 1e-300)))}")


def _reachable(chaos: Chaos, summary: Summary) -> float:
    """About the accuracy of the largest basis, but a gain in any case. Only a sparse one tells of it."""
    if chaos.size == basis_size(len(chaos.variables), chaos.degree):
        return 0.0
    error = (summary.errors.chaos or 0.0) * (chaos.size / MOST_POLYNOMIALS) ** _TYPICAL_RATE
    return float(f"{min(error / _FOR_BASIS, (summary.errors.total or 0.0) / 2):.0e}")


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
    settings: dict[str, Any] = {"accuracy": max(accuracy, _TIGHTEST, _reachable(chaos, summary))}
    if summary.options.get("method") not in ("multilevel", "full"):  # the paper's stop at their tolerance
        settings["method"] = "multilevel"
    return settings | (lower_tol if change == "tol" else {})


def _for_adapted(summary: Summary, cause: str, change: str | None) -> Advice:
    """The accuracy then covers the mesh too, so a large step would pass any limit on the nodes."""
    reached = max(summary.errors.total or 0.0, _TIGHTEST)
    accuracy = float(f"{min(summary.accuracy or reached, reached) / _ADAPTED_GAIN:.0e}")
    text = f"{cause} the accuracy. For more, solve again with --adapt-mesh --accuracy {accuracy}."
    return Advice(text, change, {"accuracy": accuracy})


def _cause(from_degree: float, from_tol: float) -> str:
    if max(from_degree, from_tol) < _ALIKE * min(from_degree, from_tol):
        return "The chaos basis, the iteration and the rank all limit"
    return "The chaos basis limits" if from_degree >= from_tol else "The iteration and the rank limit"


def advise(
    checks: Sequence[SpotCheck], chaos: Chaos | None, summary: Summary, *, mesh: float, has_fixed_degree: bool
) -> Advice:
    """`mesh` is the mesh's error in the measure of the checks, or 0 if it is not known."""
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
    is_adapted, is_coarse = bool(summary.options.get("adapt_mesh")), mesh > max(error, _NEGLIGIBLE_MESH)
    if is_adapted and is_coarse:
        return _for_adapted(summary, "The mesh limits", None)
    of_mesh = "The mesh limits the accuracy: solve with --adapt-mesh, or refine it. On this mesh, "
    if error < max(_RESOLUTION, *(10 * check.resolution for check in checks)):
        exact = "surrogate is as accurate as the deterministic solves."
        return Advice(f"{of_mesh}the {exact}" if is_coarse else f"The {exact} Change nothing.")
    if max(check.from_form for check in checks) > max(from_degree, from_tol):
        return Advice(
            "The mesh limits the accuracy: the lognormal field varies much within a cell. Refine it."
        )
    change = "degree" if from_degree >= from_tol else "tol"
    cause = _cause(from_degree, from_tol)
    if is_adapted and not has_fixed_degree:
        return _for_adapted(summary, cause, change)
    settings = _settings(change, error, chaos, summary)
    flags = " ".join(f"--{name} {value}" for name, value in settings.items())
    free = ", and without a fixed degree" if "accuracy" in settings and has_fixed_degree else ""
    if is_coarse:
        return Advice(
            f"{of_mesh}only the smaller error of the surrogate falls with {flags}{free}.", change, settings
        )
    return Advice(f"{cause} the accuracy. For more, solve again with {flags}{free}.", change, settings)
