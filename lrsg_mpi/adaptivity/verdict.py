"""Whether a result meets its goal, and what to tell the user where it does not."""

import math
from dataclasses import dataclass

from lrsg_mpi.adaptivity.goal import UNUSABLE
from lrsg_mpi.adaptivity.reference import MOST_POLYNOMIALS
from lrsg_mpi.adaptivity.rounds import Round
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE

_SAMPLE = "`lrsg sample --exact` gives the quantities without a chaos"
LIMITS = {
    "definite": "A larger basis reaches values of the variables at which the coefficient is negative. "
    "Narrow or truncate their distributions, or use lognormal ones.",
    "diverges": f"The expansion no longer converges: the inputs vary too much for polynomials. {_SAMPLE}.",
    "slow": "The expansion converges too slowly, or not at all: the inputs vary too much for polynomials. "
    f"The solve stopped early, so asking for less accuracy may give a smaller error; {_SAMPLE}.",
    "degree": f"It would take a degree over the limit of {MAX_DEGREE}: the solution is close to singular, "
    f"or has a kink, in a variable. Narrow its range; {_SAMPLE}.",
    "size": f"It would take over {MOST_POLYNOMIALS:,} polynomials. Ask for less accuracy; {_SAMPLE}.",
    "iterations": "The limit on iterations is reached. Raise max-iterations.",
    "rank": "The limit on the rank is reached. Raise max-rank.",
    "rounding": "More iterations do not lower it: rounding sets the limit, as the problem is badly "
    "conditioned or the accuracy too fine. Ask for less accuracy, or check the boundary conditions and the "
    "contrast.",
    "modes": "The field's error does not fall far enough within the modes that can be had: it is too rough. "
    "Ask for less accuracy, or set terms to make its truncation part of the model.",
}
LIMITS["floor"] = LIMITS["rounding"]
_FLOORED = (
    "A standard deviation is under a millionth of its value's variation, and is lost in rounding. Take it "
    "for none: its errors are measured against a floor."
)
_CANCELLED = (
    "The operands of {name!r} cancel, and leave it no spread beyond its estimated error. That error is "
    "measured against a tenth of their spread. If it should have one, ask for more accuracy."
)
_CAUSES = {
    "solver": "the iteration and the rank",
    "chaos": "the chaos basis",
    "field": "the field's modes left out",
}
_UNTRUSTED = (
    "The errors cannot be estimated, since no preconditioner solves the mean problem: it is singular, or too "
    "badly conditioned for double precision. Check the boundary conditions and the contrast."
)


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str
    warnings: tuple[str, ...] = ()


def judge(bench: Workbench, result: Round, residual: float, limit: str) -> Verdict:
    """Collective."""
    goal, errors, outcome = bench.goal, result.errors, result.outcome
    if outcome is not None and not outcome.converged:
        return Verdict(outcome.status, outcome.reason)
    if not bench.solver.is_trusted:
        return Verdict(Status.INACCURATE, _UNTRUSTED)
    if bench.parts.shortfall and goal.accuracy is not None:
        return Verdict(Status.INACCURATE, bench.parts.shortfall)
    total, warnings = errors.total or 0.0, _field_warnings(bench, result)
    warnings += (_FLOORED,) if limit == "floor" else ()
    warnings += tuple(_CANCELLED.format(name=name) for name in result.cancelled)
    reason = "" if goal.bound is None else bench.task(goal.bound).within_tolerance(residual)
    if goal.accuracy is not None and total <= goal.accuracy:
        met = f"The estimated error, {total:.2g}, is within the accuracy {goal.accuracy:g}."
        return Verdict(Status.CONVERGED, f"{met} {reason}".strip(), warnings)
    counted = {"solver": errors.solver or 0.0, "chaos": errors.chaos or 0.0}
    if result.counts_field and (goal.accuracy is not None or (errors.field or 0.0) > UNUSABLE):
        counted["field"] = errors.field or 0.0
    if goal.accuracy is None and sum(counted.values()) <= goal.aim:
        return Verdict(Status.CONVERGED, reason, warnings)
    cause = max(counted, key=lambda name: counted[name])
    is_users_choice = not goal.may_go_on or (cause == "chaos" and not goal.may_grow)
    remedy = (
        _setting(bench, result, cause) if is_users_choice else LIMITS.get(limit, limit or LIMITS["rounding"])
    )
    if cause == "field" and goal.may_go_on:
        remedy = LIMITS["modes"]
    aim = f"the accuracy {goal.accuracy:g}" if goal.accuracy else f"{goal.aim:.0%}"
    is_understated = goal.may_grow and limit in ("diverges", "degree", "slow")  # no reference got near
    found = f"The estimated error is {_share(total)} of the spread"
    found += " and may be far more" if is_understated and total < 0.995 else ""
    text = f"{found}, over {aim}, mostly from {_CAUSES[cause]}.{_worst(result)} {remedy}"
    unchosen = (
        0.0
        if not goal.may_go_on
        else total
        if goal.may_grow
        else max(counted["solver"], counted.get("field", 0))
    )
    if goal.accuracy is not None or is_understated or not unchosen <= UNUSABLE:
        return Verdict(Status.INACCURATE, text, warnings)
    return Verdict(Status.CONVERGED, reason, (text, *warnings))


def _share(error: float) -> str:
    return (
        f"{100 * error:.2g}%" if 1e-3 <= error < 0.995 else f"{error:.2g}" if error < 1e-3 else "100% or more"
    )


def _worst(result: Round) -> str:
    """A sentence on the quantity whose error stands out, if one does. Collective."""
    found = result.assessment
    field = result.field if result.counts_field else None
    errors = found.by_statistic(found.iteration, found.rank, found.chaos, field).tolist()
    worst = errors.index(max(errors))
    if errors[worst] <= 2 * errors[0]:
        return ""
    name = list(found.statistics.outputs)[worst - 1]
    return f" It is that of the quantity {name!r}; the mean and spread of u itself have {_share(errors[0])}."


def _setting(bench: Workbench, result: Round, cause: str) -> str:
    """The setting that keeps an error over the aim, and a better value."""
    goal = bench.goal
    if cause == "field":
        return "Raise terms, or use the method multilevel, which adds modes."
    if cause == "solver":
        tol = (goal.bound or 1e-5) * min(0.1 * goal.aim / (result.errors.solver or 1.0), 0.1)
        return f"Use a tol of {tol:.0e}, or the method multilevel, which goes on by itself."

    def needed() -> int:
        outlook = result.assessment.outlook
        assert outlook is not None and outlook.reference is not None
        state = outlook.reference.propose(0.5 * goal.aim / (result.errors.chaos or 1.0), math.inf)
        return max(state.chaos.degree if state.chaos else 0, goal.degree + 1)

    degree = bench.group.from_root(needed)
    instead = "give an accuracy and no degree" + ("" if goal.may_go_on else ", with the method multilevel")
    return f"The degree is {goal.degree}: raise it to {min(degree, MAX_DEGREE)}, or {instead}."


def _field_warnings(bench: Workbench, result: Round) -> tuple[str, ...]:
    """Errors from the field that do not decide the status."""
    error, truncation, goal = result.errors.field or 0.0, bench.parts.truncation, bench.goal
    if truncation is None or error <= goal.aim:
        return ()
    effect = f"The modes that the field leaves out are worth about {_share(error)} of the spread"
    if not truncation.is_fixed:
        return (
            (f"{effect}. Give an accuracy to add them.",)
            if goal.accuracy is None and error <= UNUSABLE
            else ()
        )
    better = math.ceil(truncation.modes * min((error / goal.aim) ** (2 / 3), 8) + 1)
    return (
        f"{effect}. The results hold for these {truncation.modes} terms. For the whole field, raise terms "
        f"to about {better}, or leave out terms and variance.",
    )
