"""Control variates: polynomials near a quantity, whose statistics are known."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results import statistics
from lrsg_mpi.results.responses import Response
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import find, keys_of

# A close control is fitted with the quantity's largest polynomials, and with products of the very largest.
# More of them fit better, and cost their square.
_LARGEST, _MULTIPLIED = 80, 12
_HIGHEST_DEGREE = 8  # polynomials beyond it have tails that the points do not reach
_FITTED_POINTS = 8192


def fitted(inputs: Array, input_values: Array, values: Array) -> tuple[Array, Array]:
    """The coefficients and the values of the least-squares fit by a constant and the inputs."""
    centred, rest = input_values - inputs[0], statistics.fluctuation(inputs)
    sizes = np.linalg.norm(rest, axis=0)
    scales = 1 / np.where(sizes > 0, sizes, np.inf)
    design = (centred - centred.mean(axis=0)) * scales
    weights = scales * np.linalg.lstsq(design, values - values.mean(), rcond=1e-8)[0]
    coefficients, fit = rest @ weights, centred @ weights
    coefficients[0] = np.mean(values - fit)
    return coefficients, fit + coefficients[0]


def _telling_polynomials(response: Response, chaos: Chaos, projection: Array) -> Array:
    """A formula's own variables count too: the solution's basis may lack them altogether."""
    largest = chaos.indices[1 + np.argsort(-np.abs(projection[1:]), kind="stable")[:_LARGEST]]
    named = np.eye(len(chaos.variables), dtype=np.int16)[response.variables[:_MULTIPLIED]]
    factors = np.concatenate([largest[:_MULTIPLIED], named])
    products = (factors[:, None] + factors).reshape(-1, len(chaos.variables))
    powers = [degree * named for degree in range(1, _HIGHEST_DEGREE + 1)]
    indices = np.unique(np.concatenate([largest, products, *powers]), axis=0)
    return indices[indices.sum(axis=1) <= _HIGHEST_DEGREE]


def close_control(response: Response, chaos: Chaos, projection: Array, rows: Array) -> tuple[Chaos, Array]:
    """A basis that starts with that of `chaos`, and the control in it, fitted at the first of `rows`."""
    telling, rows = _telling_polynomials(response, chaos, projection), rows[:_FITTED_POINTS]
    added = telling[find(chaos.keys, keys_of(telling)) < 0]
    larger = Chaos(chaos.variables, np.concatenate([chaos.indices, added]))
    singles = np.zeros((larger.size, len(telling)))
    singles[find(larger.keys, keys_of(telling)), np.arange(len(telling))] = 1
    own = response.inputs
    inputs = np.hstack([np.pad(own, ((0, len(added)), (0, 0))), singles])
    samples = Surrogate(larger).project(inputs, rows)
    return larger, fitted(inputs, samples, response(samples[:, : own.shape[1]], rows))[0]
