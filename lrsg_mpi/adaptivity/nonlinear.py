"""The errors of quantities that are not linear, which follow from those of the field and their operands."""

import numpy as np

from lrsg_mpi.adaptivity.finishing import with_boundary
from lrsg_mpi.adaptivity.rounds import Round
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.results.error_model import error_scale
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.results.quantity import traits_of

_WORTH_SAMPLING = 0.2  # a larger error needs a better solution whatever these quantities say


def with_sampled_quantities(current: Round, problem: Discretisation, group: Group) -> Round:
    """The round with its errors enlarged alike, as far as those quantities' are larger. Collective."""
    names = [name for name, output in problem.outputs.items() if not isinstance(output, LinearOutput)]
    total = current.errors.total
    if not names or not total or total > _WORTH_SAMPLING:
        return current
    solution = with_boundary(problem, current.chaos, current.solution, group)
    model = current.error_model(problem, group)
    quantities = quantities_of(problem.outputs, solution, current.chaos, group, model)
    worst, sampling = total, 0.0
    for quantity in (quantities[name] for name in names):
        scale = error_scale(quantity.std(), abs(quantity.mean()) * 1e-2, abs(quantity.mean()))
        errors = traits_of(quantity).errors
        if errors is not None and np.isfinite(scale):
            worst = max(worst, max(errors.mean, errors.std) / float(scale))
            rest = (quantity.mean_error or 0.0) - errors.mean, (quantity.std_error or 0.0) - errors.std
            sampling = max(sampling, max(rest) / float(scale))
    return current.enlarged(group.max(worst) / total, group.max(sampling))
