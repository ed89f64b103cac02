"""Quadrature over one germ, on panels that shrink towards a function's steps, kinks and poles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.law import Distribution

_FIRST_PANELS = 1024  # a feature narrower than a tenth of one can be missed
_MOST_PANELS = 20_000
_NODES = 16  # of each panel
_LOG_DENSITY_DROP = 690  # probabilities below exp(-690) underflow
_TOLERANCE = 1e-12
_ROUNDING = 30 * np.finfo(float).eps
_CHECKS = np.cos(np.linspace(np.pi, 0, _NODES + 1))  # with the panel's ends, so that no step slips between
_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_CHECKS, _NODES))[-3:].T

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class PanelRule:
    """`E[function g] = sum(weights * values * g(nodes))` for polynomials g, unless there is a `fault`."""

    nodes: Array
    weights: Array
    values: Array
    fault: str = ""  # what the function lacks, to follow its name in a message
    place: float = 0.0  # the germ at the fault


@lru_cache(256)
def germ_range(law: Distribution) -> tuple[float, float]:
    """The germ's support, without the tails whose probability underflows."""
    ends = []
    with np.errstate(all="ignore"):
        for end in law.germ(np.array(law.support)):
            steps = np.sign(end) * np.geomspace(1, 1e8, 2000)
            drops = law.log_density(np.zeros(1)) - law.log_density(steps)
            beyond = (np.abs(steps) < abs(end)) & (drops > _LOG_DENSITY_DROP)
            ends.append(float(steps[beyond.argmax()] if beyond.any() else end))
    return ends[0], ends[1]


@lru_cache(64)
def panel_rule(law: Distribution, function: Function) -> PanelRule:
    """The rule for a hashable function of the germ, and whether that function has a finite variance."""
    low, high = germ_range(law)
    edges = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _FIRST_PANELS + 1))) / 2
    with np.errstate(all="ignore"):
        nodes, weights = _gauss_panels(law, edges)
        values = function(nodes)
        if (undefined := ~np.isfinite(values)).any():
            place = nodes[undefined][np.abs(nodes[undefined]).argmin()]
            return PanelRule(nodes, weights, values, "is not a finite number", place)
        edges, error = _refined(law, function, edges, weights @ np.abs(values))
        nodes, weights = _gauss_panels(law, edges)
        values = np.nan_to_num(function(nodes), posinf=0, neginf=0)  # a node may round onto a pole
        place = _divergence(law, function, edges)
        if place is None:
            place = _heavy_tail(law, nodes, np.sqrt(weights) * np.abs(values))
    if place is not None:
        return PanelRule(nodes, weights, values, "has no finite variance, as it grows without bound", place)
    return PanelRule(nodes, weights, values, "varies too fast to be integrated" if error > 1e-6 else "")


def _gauss_panels(law: Distribution, edges: Array) -> tuple[Array, Array]:
    reference, reference_weights = legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * (1 + reference)
    weights = halves * reference_weights
    for end, inwards, power in zip((0, -1), (1, -1), law.end_powers, strict=True):
        if power % 1 and power < _NODES:
            from scipy.special import roots_jacobi

            roots, root_weights = roots_jacobi(_NODES, 0, power)
            nodes[end] = edges[end] + inwards * halves[end] * (1 + roots)
            # The distances as `log_density` sees them, after rounding.
            weights[end] = (
                halves[end] * root_weights / (np.abs(nodes[end] - edges[end]) / halves[end]) ** power
            )
    logs = np.nan_to_num(law.log_density(nodes), nan=-np.inf, posinf=-np.inf)
    weights = np.nan_to_num(weights * np.exp(logs - logs.max()), posinf=0)
    return nodes.ravel(), weights.ravel() / weights.sum()


def _magnitudes(law: Distribution, xi: Array) -> Array:
    """In the germ's units, the size of the numbers whose rounding limits what can be resolved at xi."""
    return 1 + np.abs(xi) + abs(law.expectation) / law.deviation


def _refined(law: Distribution, function: Function, edges: Array, scale: float) -> tuple[Array, float]:
    """Edges between which the function is a polynomial, and the relative error left if they are too many."""
    starts, ends = edges[:-1], edges[1:]
    found, length = [edges], edges[-1] - edges[0]
    while len(starts):
        centres, widths = (starts + ends) / 2, ends - starts
        values = function((centres[:, None] + widths[:, None] / 2 * _CHECKS).ravel()).reshape(len(starts), -1)
        errors = np.abs(values @ _LAST_COEFFICIENTS).max(axis=1)
        blur = _ROUNDING * _magnitudes(law, centres) / widths
        sizes = np.abs(values).max(axis=1) + scale
        resolved = np.isfinite(errors) & (errors <= _TOLERANCE * sizes + blur * np.ptp(values, axis=1))
        split = ~resolved & (blur < 1)
        if sum(map(len, found)) + np.count_nonzero(split) > _MOST_PANELS:
            return np.unique(np.concatenate(found)), np.nansum((errors / sizes * widths)[split]) / length
        found.append(centres[split])
        starts, ends = np.append(starts[split], centres[split]), np.append(centres[split], ends[split])
    return np.unique(np.concatenate(found)), 0.0


def _divergence(law: Distribution, function: Function, edges: Array) -> float | None:
    """A place towards which the integral of the function's square does not settle."""
    centres = (edges[1:] + edges[:-1]) / 2
    places = centres[np.diff(edges) < 2e-13 * _magnitudes(law, centres)]
    near_and_far = np.array([[1e-11, -1e-11], [1e-7, -1e-7]])[..., None] * _magnitudes(law, places)
    xi = (places + near_and_far).ravel()
    inside = (edges[0] < xi) & (xi < edges[-1])
    logs = np.where(inside, 2 * np.log(np.abs(function(xi))) + law.log_density(xi), -np.inf)
    near, far = (logs.reshape(near_and_far.shape) + np.log(np.abs(near_and_far))).max(axis=1)
    diverging = places[near > far + np.log(0.2)]
    return float(diverging[0]) if len(diverging) else None


def _heavy_tail(law: Distribution, nodes: Array, roots: Array) -> float | None:
    """An end of the range that still adds to the variance, although the support goes on."""
    ends = law.germ(np.array(law.support))
    for cut, end, last in zip(germ_range(law), ends, (0, -1), strict=True):
        if cut != end and roots[last] > 1e-8 * roots.max():
            return float(nodes[last])
    return None
