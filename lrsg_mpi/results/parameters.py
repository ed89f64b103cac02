"""Rows of parameters, in the user's units: drawn at random, spread evenly, or given and checked."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.chaos import Chaos, Variable

MAX_SAMPLES = 10**9
EXTRAPOLATES = "The surrogate extrapolates there."
_DRAWN_VALUES = 2**18
_FAR = 8.0  # standard deviations


def require_chaos(chaos: Chaos | None, what: str) -> Chaos:
    if chaos is None:
        raise InputError(
            f"{what} needs the random variables, which a system with its own G matrices does not name. "
            "Leave out G and g and give a degree, or work with the factors Y and Z."
        )
    return chaos


def _from_unit_cube(variables: Sequence[Variable], points: Array, least: float) -> Array:
    """`least` replaces 0, which an unbounded distribution would turn into an infinite value."""
    columns = np.maximum(points.T, least, order="C")
    for column, variable in zip(columns, variables, strict=True):
        column[:] = variable.distribution.quantile(column)
    return columns.T


def sobol_rows(variables: Sequence[Variable], count: int, seed: int, scrambling: int) -> Array:
    """The first `count` points of a scrambled Sobol sequence. Different scramblings are independent."""
    from scipy.stats import qmc

    if not variables:
        return np.empty((count, 0))
    sequence = qmc.Sobol(len(variables), seed=np.random.default_rng([seed, scrambling]))
    points = sequence.random_base2((count - 1).bit_length())[:count]
    return _from_unit_cube(variables, points, 2.0**-31)


def germs(variables: Sequence[Variable], rows: Array) -> Array:
    """The standardised variables that polynomials and factors are functions of, at each row."""
    xi = np.empty((len(variables), len(rows)))
    for column, variable in enumerate(variables):
        xi[column] = variable.distribution.germ(rows[:, column])
    return xi.T


def draw(chaos: Chaos, count: int, seed: int) -> Iterator[Array]:
    """`count` independent parameter rows, in blocks. A larger count extends the same sequence."""
    count = whole_number("The number of samples", count, 1, MAX_SAMPLES)
    generator = np.random.default_rng(whole_number("The seed", seed, 0))
    step = max(1, _DRAWN_VALUES // max(len(chaos.variables), 1))

    def block(size: int) -> Array:
        return _from_unit_cube(chaos.variables, generator.random((size, len(chaos.variables))), 2.0**-54)

    return (block(min(step, count - start)) for start in range(0, count, step))


def parameter_rows(chaos: Chaos, parameters: Any, *, exact: bool = False) -> Array:
    """A user's parameters as an array with the variables along its last axis.

    Warns where the surrogate would extrapolate, unless they are for `exact` solves.
    """
    names = [variable.name for variable in chaos.variables]
    wanted = f"one number for each of the {len(names)} variables ({', '.join(names)})"
    if isinstance(parameters, Mapping) and set(parameters) != set(names):
        raise InputError(f"The parameters name {', '.join(map(str, parameters))}. Give {wanted}.")
    try:
        if isinstance(parameters, Mapping):
            columns = np.broadcast_arrays(*(parameters[name] for name in names))
            parameters = np.stack(columns, axis=-1) if names else []
        rows = np.asarray(parameters).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The parameters are not an array of real numbers. Give rows of {wanted}."
        ) from error
    if rows.ndim not in (1, 2) or rows.shape[-1] != len(names):
        raise InputError(f"The parameters have the shape {rows.shape}. Give rows of {wanted}.")
    if not np.isfinite(rows).all():
        raise InputError("The parameters hold a value that is not finite. Remove that row.")
    require_germs(chaos, np.atleast_2d(rows))
    for message in [] if exact else range_warnings(chaos, np.atleast_2d(rows)):
        warnings.warn(f"{message} {EXTRAPOLATES}", RuntimeWarning, stacklevel=3)
    return rows


def require_germs(chaos: Chaos, rows: Array) -> None:
    """Refuse values at which nothing can be evaluated, such as a negative one of a lognormal variable."""
    for column, variable in zip(rows.T, chaos.variables, strict=True):
        with np.errstate(all="ignore"):
            impossible = column[~np.isfinite(variable.distribution.germ(column))]
        if len(impossible):
            raise InputError(f"{variable.name} cannot have the value {impossible[0]:g}. Correct that row.")


def range_warnings(chaos: Chaos, rows: Array) -> list[str]:
    """A message for each variable with values where the polynomials were not fitted."""
    messages = []
    for column, variable in zip(rows.T, chaos.variables, strict=True):
        law = variable.distribution
        low, high = law.support
        # An unbounded variable has no range, but a value this far out is a slip, such as a wrong unit.
        if law.has_normal_germ:
            low, high = law.value(np.array([-_FAR, _FAR]))
        low = low if np.isfinite(low) else law.expectation - _FAR * law.deviation
        high = high if np.isfinite(high) else law.expectation + _FAR * law.deviation
        slack = 1e-6 * law.deviation
        outside = column[(column < low - slack) | (column > high + slack)]
        if len(outside):
            messages.append(
                f"{variable.name} lies outside its range [{low:g}, {high:g}] in {len(outside)} of "
                f"{len(column)} rows, first with {outside[0]:g}."
            )
    return messages


def group_mask(chaos: Chaos, names: Iterable[str]) -> Array:
    """Which of the variables are among a user's `names`."""
    known = [variable.name for variable in chaos.variables]
    chosen = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in chosen:
        if name not in known:
            raise InputError(f"There is no variable {name!r}. Choose from {', '.join(known)}.")
    return np.array([name in chosen for name in known], dtype=bool)
