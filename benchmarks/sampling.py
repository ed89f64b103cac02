"""How many deterministic solves sampling needs to match lrsg_mpi's variance: `python benchmarks/sampling.py`.

The error is the 2-norm over the nodes of the variance field's error, relative to a reference of much higher
degree on the same mesh. Sparse grids are chaospy's isotropic Smolyak rules, and the count is that of the
smallest one, of three families, that meets the error. Monte Carlo's error is the root mean square over
batches; past the largest batch its count follows the law 1 / sqrt(N) and is marked as extrapolated.
Prints one JSON object.
"""

import argparse
import json
import math
from typing import Any

import chaospy
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import LinearOperator, cg

from lrsg_mpi import Diffusion, solve
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.threads import limited_threads

CASES = ((4.0, 2), (4.0, 5), (2.0, 15))  # correlation length and terms
SETTINGS = ((1, 1e-3), (2, 1e-4), (3, 1e-5))  # lrsg_mpi's degree and tolerance
LOOSE_ERRORS = (0.3, 0.1, 0.01)
RULES = ("gaussian", "clenshaw_curtis", "patterson")
BATCH_SIZES = (10, 30, 100, 300)
SAMPLES = 30_000
HALF_WIDTH = math.sqrt(3)


class Sampler:
    """Direct solves of the deterministic problem, and the error of a variance field."""

    def __init__(self, level: int, corr_length: float, terms: int) -> None:
        self.terms = terms
        self.keys = {"level": level, "corr_length": corr_length, "terms": terms}
        part = Diffusion(**self.keys, degree=1).discretise(Group())
        system, self._nodes = part.system(part.chaos(1)), part.row_nodes
        self._rhs = system.rhs_y @ system.rhs_z[0]
        self._spatial = [system.matrix(weights, system.rows) for weights in np.eye(terms + 1)]
        lower = [sp.tril(matrix) for matrix in self._spatial]
        self._bands = np.zeros((1 + (lower[0].row - lower[0].col).max(), system.rows, terms + 1))
        for term, matrix in enumerate(lower):
            self._bands[matrix.row - matrix.col, matrix.col, term] = matrix.data
        self._reference = self.full_rank_variance(degree=5)

    def full_rank_variance(self, degree: int) -> Array:
        """From SciPy's CG on the whole Galerkin system, so that the reference owes nothing to the solver."""
        part = Diffusion(**self.keys).discretise(Group())
        stochastic = part.system(part.chaos(degree)).stochastic
        rhs = np.outer(self._rhs, np.eye(1, stochastic[0].shape[0]))
        inverse, shape = np.linalg.inv(self._spatial[0].toarray()), (rhs.size, rhs.size)

        def apply(flat: Array) -> Array:
            columns, product = flat.reshape(rhs.shape), np.zeros(rhs.shape)
            for left, right in zip(self._spatial, stochastic, strict=True):
                used = np.unique(right.indices)
                product[:, used] += left @ columns[:, used] @ right[used][:, used]
            return product

        mean_solve = LinearOperator(shape, lambda flat: inverse @ flat.reshape(rhs.shape), dtype=float)
        flat, failed = cg(LinearOperator(shape, apply, dtype=float), rhs.ravel(), rtol=1e-11, M=mean_solve)
        if failed:
            raise RuntimeError("the reference did not converge")
        return np.sum(flat.reshape(rhs.shape)[:, 1:] ** 2, axis=1)

    def low_rank_variance(self, degree: int, tol: float) -> Array:
        solution = solve(Diffusion(**self.keys, degree=degree), tol=tol)
        if not solution.converged:
            raise RuntimeError(f"lrsg_mpi did not converge: {solution.reason}")
        variance = np.empty(len(solution.nodes))
        variance[solution.nodes] = solution.variance()
        return variance[self._nodes]

    def solutions(self, points: Array) -> Array:
        return np.array(
            [solveh_banded(self._bands @ np.append(1, xi), self._rhs, lower=True) for xi in points]
        )

    def error(self, variance: Array) -> Array:
        return np.linalg.norm(variance - self._reference, axis=-1) / np.linalg.norm(self._reference)


def sparse_grids(sampler: Sampler, target: float) -> list[dict[str, Any]]:
    """Each family's grids, up to the first that meets `target` or has thousands of points."""
    law, grids = chaospy.Iid(chaospy.Uniform(-HALF_WIDTH, HALF_WIDTH), sampler.terms), []
    for rule in RULES:
        for order in range(1, 6):
            points, weights = chaospy.generate_quadrature(order, law, rule=rule, sparse=True)
            solutions = sampler.solutions(points.T)
            error = float(sampler.error(weights @ (solutions - weights @ solutions) ** 2))
            grids.append({"rule": rule, "order": order, "solves": len(weights), "error": error})
            if error <= target or len(weights) > 2000:
                break
    return sorted(grids, key=lambda grid: grid["solves"])


def monte_carlo(sampler: Sampler) -> list[dict[str, Any]]:
    solutions = sampler.solutions(
        np.random.default_rng(0).uniform(-HALF_WIDTH, HALF_WIDTH, (SAMPLES, sampler.terms))
    )
    batches = []
    for size in BATCH_SIZES:
        errors = sampler.error(solutions.reshape(-1, size, solutions.shape[1]).var(axis=1, ddof=1))
        batches.append({"solves": size, "error": math.sqrt(np.mean(errors**2))})
    return batches


def counts(error: float, grids: list[dict[str, Any]], batches: list[dict[str, Any]]) -> dict[str, Any]:
    """The solves that each method needs for `error`; None where no grid that was tried meets it."""
    nearest = min(batches, key=lambda batch: abs(math.log(batch["error"] / error)))
    samples = math.ceil(nearest["solves"] * (nearest["error"] / error) ** 2)
    solves = next((grid["solves"] for grid in grids if grid["error"] <= error), None)
    smaller = [grid for grid in grids if solves is None or grid["solves"] < solves]
    return {
        "error": error,
        "sparse_grid_solves": solves,
        # Grids grow in large steps, so the best one that misses the error is worth showing too.
        "best_smaller_grid": min(smaller, key=lambda grid: grid["error"], default=None),
        "monte_carlo_solves": samples,
        "monte_carlo_extrapolated": samples > BATCH_SIZES[-1],
    }


def compare(sampler: Sampler) -> dict[str, Any]:
    errors = [float(sampler.error(sampler.low_rank_variance(degree, tol))) for degree, tol in SETTINGS]
    grids, batches = sparse_grids(sampler, min(errors)), monte_carlo(sampler)
    return {
        **sampler.keys,
        # The distance from the next lower degree, which overstates the reference's own error.
        "reference_error": float(sampler.error(sampler.full_rank_variance(degree=4))),
        "same_error": [
            {"degree": degree, "tol": tol, **counts(error, grids, batches)}
            for (degree, tol), error in zip(SETTINGS, errors, strict=True)
        ],
        "looser_errors": [counts(error, grids, batches) for error in LOOSE_ERRORS],
        "sparse_grids": grids,
        "monte_carlo": batches,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", type=int, default=4, choices=(3, 4, 5))
    level = parser.parse_args().level
    with limited_threads():
        print(json.dumps({"cases": [compare(Sampler(level, *case)) for case in CASES]}))


if __name__ == "__main__":
    main()
