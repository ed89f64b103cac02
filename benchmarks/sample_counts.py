"""How many deterministic solves each kind of sampling needs for an error, counted on a coarse grid.

Errors are in the measure of `--accuracy`: the largest error of a mean or a standard deviation, over the
field's largest standard deviation or the outflow's own. For random methods they are root mean squares.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import write_on_square
from numpy.polynomial import hermite_e, legendre
from sample_solves import LEVELS, Sampler
from scipy.stats import qmc

from lrsg_mpi import Solution, read_problem, solve
from lrsg_mpi.arrays import Array

COARSE = 5
_SCRAMBLINGS, _SOBOL_POWERS = 8, range(4, 13)
_MOST_GRID_POINTS = 6000
_HIGHEST_DIFFERENCE = 7  # of the levels whose variances are measured
_CONTROL_ACCURACIES = {"headline": 1e-3, "many-modes": 3e-3, "flow-cell": 1e-2}

Index = tuple[tuple[int, int], ...]  # the variables that a polynomial uses, each with its degree


def scales_of(truth: Array) -> Array:
    """`truth` is (mean and std, nodes and then the outflow)."""
    return np.append(np.full(truth.shape[1] - 1, truth[1, :-1].max()), truth[1, -1] or 1.0)


def error_of(moments: Array, truth: Array) -> float:
    return float(np.abs((moments - truth) / scales_of(truth)).max())


def galerkin(case: str, folder: Path, accuracy: float) -> Solution:
    solution = solve(read_problem(write_on_square(folder, case, COARSE)), accuracy=accuracy)
    if not solution.converged:
        raise SystemExit(f"{case} at the accuracy {accuracy:g}: {solution.reason}")
    return solution


def moments_of(solution: Solution) -> Array:
    moments = np.zeros((2, len(solution.nodes) + 1))
    moments[:, solution.nodes] = solution.mean(), solution.std()
    for quantity in solution.quantities.values():
        moments[:, -1] = quantity.mean(), quantity.std()
    return moments


def _sobol_germs(sampler: Sampler, seed: int) -> Array:
    uniform = qmc.Sobol(len(sampler.modes), seed=seed).random(2 ** _SOBOL_POWERS[-1])
    return sampler.draw(uniform + 2.0**-31)


def _sobol_means(sampler: Sampler, centre: Array) -> Array:
    """Of the deviations from `centre` and of their squares: (scramblings, sizes, 2, values)."""
    sizes = 2 ** np.array(_SOBOL_POWERS)
    sums = np.zeros((_SCRAMBLINGS, len(sizes), 2, len(centre)))
    for seed, own in enumerate(sums):
        for part, rows in zip(own, np.split(_sobol_germs(sampler, seed), sizes[:-1]), strict=True):
            values = np.array([sampler.solve(row) for row in rows]) - centre
            part[:] = values.sum(axis=0), np.square(values).sum(axis=0)
    return sums.cumsum(axis=1) / sizes[:, None, None]


def _sampling_errors(sampler: Sampler, centre: Array, control: Solution) -> Array:
    """Those that each whole scrambling makes in the same means of a surrogate, where they are known."""
    (mean, std), errors = moments_of(control), []
    for seed in range(_SCRAMBLINGS):
        germs = _sobol_germs(sampler, seed)
        values = np.zeros((len(germs), len(centre)))
        values[:, control.nodes] = control.evaluate(germs)
        for quantity in control.quantities.values():
            values[:, -1] = quantity.evaluate(germs)
        squares = np.square(values - centre).mean(axis=0)
        errors.append([values.mean(axis=0) - mean, squares - std**2 - (mean - centre) ** 2])
    return np.array(errors)


def _moments(centre: Array, sums: Array) -> Array:
    return np.array([centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))])


def level_variances(case: str, truth: Array) -> dict[str, list[float]]:
    """N times the squared error of N random samples: of each level `alone`, and of its `difference`."""
    random, alone, differences = np.random.default_rng(0), [], [0.0]

    def squared_error(samples: Array) -> float:
        """Of the largest of the means of `samples` (rows, values), by the multiplier bootstrap."""
        noise = random.standard_normal((200, len(samples))) @ (samples - samples.mean(axis=0))
        return float(np.square(noise).max(axis=1).mean() / len(samples))

    def influences(values: Array) -> Array:
        """What each sample adds to the mean and to the standard deviation."""
        deviations, std = values - values.mean(axis=0), values.std(axis=0)
        scales = np.append(np.full(len(std) - 1, scales_of(truth)[0]), scales_of(truth)[-1])
        return np.hstack([deviations, deviations**2 / (2 * np.maximum(std, 1e-9 * scales))]) / np.tile(
            scales, 2
        )

    for level in range(LEVELS[0], _HIGHEST_DIFFERENCE + 1):
        fine, coarse = Sampler(case, level), Sampler(case, level - 1)
        germs = fine.draw(random.random((min(2000, 2 ** (20 - 2 * level)), len(fine.modes))))
        values = influences(np.array([fine.solve(row) for row in germs]))
        alone.append(squared_error(values))
        if level > LEVELS[0]:
            line = np.array(
                [np.interp(np.arange(fine.side) / 2, range(coarse.side), e) for e in np.eye(coarse.side)]
            )
            below = np.array([coarse.solve(row) for row in germs])
            fields = line.T @ below[:, :-1].reshape(-1, coarse.side, coarse.side) @ line
            below = np.column_stack([fields.reshape(len(germs), -1), below[:, -1]])
            differences.append(squared_error(values - influences(below)))
    for _ in range(_HIGHEST_DIFFERENCE, LEVELS[-1]):  # at the rate of second order
        alone.append(alone[-1])
        differences.append(differences[-1] / 16)
    return {"alone": alone, "difference": differences}


class SparseGrid:
    """Dimension-adaptive interpolation (Gerstner and Griebel), with the interpolant's exact moments."""

    def __init__(self, sampler: Sampler, family: str) -> None:
        self._sampler, self._family = sampler, family
        self._rule, self._values = cache(self._new_rule), cache(self._solve)
        self.coefficients: dict[Index, Array] = {}

    def _new_rule(self, degree: int) -> tuple[Array, Array]:
        """The points, and the matrix from the values there to orthonormal coefficients."""
        is_normal, root = self._sampler.is_flow, math.sqrt(3)
        if self._family == "Gauss" or not degree:
            points = (
                hermite_e.hermegauss(degree + 1)[0] if is_normal else root * legendre.leggauss(degree + 1)[0]
            )
        else:
            trials, known = (
                np.linspace(-1, 1, 20_001) * (10 if is_normal else root),
                self._rule(degree - 1)[0],
            )
            gains = np.abs(trials[:, None] - known).prod(axis=1) * np.exp(-is_normal * trials**2 / 4)
            points = np.append(known, trials[gains.argmax()])
        if is_normal:
            table = hermite_e.hermevander(points, degree) / np.sqrt(np.cumprod([1.0, *range(1, degree + 1)]))
        else:
            table = legendre.legvander(points / root, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
        return points.round(13), np.linalg.inv(table)

    def _solve(self, point: tuple[tuple[int, float], ...]) -> Array:
        germs = np.zeros(len(self._sampler.modes))
        for variable, value in point:
            germs[variable] = value
        return self._sampler.solve(germs)

    @property
    def solves(self) -> int:
        return self._values.cache_info().currsize

    def _add(self, index: Index) -> Array:
        """Add the index's surplus to the interpolant, and return its root mean square."""
        variables, degrees = [variable for variable, _ in index], [degree for _, degree in index]
        surplus = np.zeros((*(degree + 1 for degree in degrees), len(self._values(()))))
        for steps in itertools.product((0, 1), repeat=len(index)):
            rules = [self._rule(degree - step) for degree, step in zip(degrees, steps, strict=True)]
            grid = itertools.product(*(points for points, _ in rules))
            part = np.array([self._values(_used(variables, point)) for point in grid])
            part = part.reshape(*(len(points) for points, _ in rules), -1)
            for axis, (_, matrix) in enumerate(rules):
                part = np.moveaxis(np.tensordot(matrix, part, (1, axis)), 0, axis)
            surplus[tuple(map(slice, part.shape))] += (-1) ** sum(steps) * part
        for lower in np.ndindex(surplus.shape[:-1]):
            key = _used(variables, lower)
            self.coefficients[key] = self.coefficients.get(key, 0) + surplus[lower]
        return np.linalg.norm(surplus.reshape(-1, surplus.shape[-1]), axis=0)

    def errors(self, truth: Array) -> Iterator[tuple[int, float]]:
        """The solves so far and the error, as the grid grows. Its candidates count, and are used."""
        self._add(())
        profits: dict[Index, float] = {(): math.inf}
        done, reported, scales = set(), 0, scales_of(truth)
        while self.solves < _MOST_GRID_POINTS:
            best = max(profits, key=profits.__getitem__)
            del profits[best]
            done.add(best)
            for variable in range(len(self._sampler.modes)):
                index = _moved(best, variable, 1)
                if all(_moved(index, other, -1) in done for other, _ in index):
                    before = self.solves
                    profits[index] = (self._add(index) / scales).max() / max(self.solves - before, 1) ** 0.5
            if self.solves > 1.15 * reported:
                mean, *others = self.coefficients.values()
                reported = self.solves
                yield reported, error_of(np.array([mean, np.linalg.norm(others, axis=0)]), truth)


def _used(variables: list[int], values: tuple[Any, ...]) -> tuple[tuple[int, Any], ...]:
    return tuple(pair for pair in zip(variables, values, strict=True) if pair[1])


def _moved(index: Index, variable: int, step: int) -> Index:
    degrees = dict(index)
    degrees[variable] = degrees.get(variable, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))


def count(case: str, folder: Path, say: Callable[[str], None]) -> dict[str, Any]:
    """All that does not depend on the machine or on lrsg_mpi's tuning, fit for JSON."""
    sampler = Sampler(case, COARSE, gauss_points=2)
    say("Sobol points")
    centre = sampler.solve(np.zeros(len(sampler.modes)))
    means = _sobol_means(sampler, centre)
    say("the reference")
    # A surrogate is the control variate: its own error adds noise to the reference, but no bias.
    control = galerkin(case, folder, _CONTROL_ACCURACIES[case])
    controlled = means[:, -1] - _sampling_errors(sampler, centre, control)
    truth = _moments(centre, controlled.mean(axis=0))
    scatter = np.mean([error_of(_moments(centre, own), truth) ** 2 for own in controlled])
    errors = np.array([[error_of(_moments(centre, part), truth) for part in own] for own in means])
    sobol = np.sqrt(np.square(errors).mean(axis=0))
    say("sparse grids and levels")
    return {
        "truth": truth.tolist(),
        "truth_error": math.sqrt(scatter / (_SCRAMBLINGS - 1)),
        "sobol": [(2**power, error) for power, error in zip(_SOBOL_POWERS, sobol.tolist(), strict=True)],
        "sparse_grids": {name: list(SparseGrid(sampler, name).errors(truth)) for name in ("Gauss", "Leja")},
        "variances": level_variances(case, truth),
    }
