"""The errors of quantities that are not linear, which follow from those of the field and their operands."""

from collections.abc import Mapping

import numpy as np

from lrsg_mpi.adaptivity.finishing import with_boundary
from lrsg_mpi.adaptivity.rounds import Round
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.results.error_model import error_scale
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.results.quantity import Quantity, traits_of
from lrsg_mpi.results.responses import Formula

_WORTH_SAMPLING = 0.2  # a larger error needs a better solution whatever these quantities say
# Shares of the operands' spread, for an expression such as a balance: what counts as none, and its floor.
_NO_SPREAD, _FLOOR = 1e-6, 0.1


def with_sampled_quantities(current: Round, problem: Discretisation, group: Group) -> Round:
    """The round with its errors enlarged alike, as far as those quantities' are larger. Collective."""
    names = [name for name, output in problem.outputs.items() if not isinstance(output, LinearOutput)]
    total = current.errors.total
    if not names or not total or total > _WORTH_SAMPLING:
        return current
    solution = with_boundary(problem, current.chaos, current.solution, group)
    model = current.error_model(problem, group)
    quantities = quantities_of(problem.outputs, solution, current.chaos, group, model)
    worst, cancelled = total, []
    for name in names:
        quantity, errors = quantities[name], traits_of(quantities[name]).errors
        scale = _own_scale(quantity)
        if errors is None or not np.isfinite(scale):
            continue
        variation = _operands_spread(quantity, quantities)
        if quantity.std() <= max(2 * errors.rms, _NO_SPREAD * variation) and scale < _FLOOR * variation:
            scale = _FLOOR * variation
            cancelled.append(name)
        worst = max(worst, max(errors.mean, errors.std) / scale)
    return current.enlarged(group.max(worst) / total, tuple(group.allgather(cancelled)[0]))


def _own_scale(quantity: Quantity) -> float:
    size = abs(quantity.mean())
    return float(error_scale(quantity.std(), 1e-2 * size, size))


def _operands_spread(quantity: Quantity, quantities: Mapping[str, Quantity]) -> float:
    """About the spread that an expression would have if its operands did not cancel; else 0.

    It passes their spreads on as it passes their errors on.
    """
    traits = traits_of(quantity)
    if not traits.errors or not traits.sampling or not isinstance(traits.sampling.response, Formula):
        return 0.0
    operands = [quantities[name] for name in traits.sampling.response.operands]
    shares = [errors.rms / _own_scale(q) for q in operands if (errors := traits_of(q).errors)]
    return traits.errors.rms / max(shares) if any(shares) else 0.0
