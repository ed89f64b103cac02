"""CPU seconds to compute a random field's modes, and to evaluate them at 250,000 points."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lrsg_mpi import RandomField
from lrsg_mpi.backends.group import Group

POINTS = 250_000
CASES = [  # dimensions, whether a corner is cut out of the box, kernel, modes
    (2, False, "separable-exponential", 500),
    (2, False, "exponential", 400),
    (2, True, "exponential", 100),
    (2, True, "exponential", 400),
    (3, False, "exponential", 300),
    (3, True, "exponential", 300),
]


def timed(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def row(dim: int, notched: bool, covariance: str, terms: int) -> str:
    side = round(POINTS ** (1 / dim))
    grid = (np.indices([side] * dim).reshape(dim, -1).T + 0.5) / side
    if notched:
        grid = grid[(grid[:, 0] < 0.5) | (grid[:, 1] < 0.75)]
    volumes, bounds = np.full(len(grid), side**-dim), np.array([[0] * dim, [1] * dim])
    expansion, computing = timed(
        RandomField(covariance, 1, 0.3, terms).expand, Group(), grid, volumes, bounds
    )
    scattered = np.random.default_rng(0).random((POINTS, dim))
    seconds = [computing, *(timed(expansion.evaluate, points)[1] for points in (grid, scattered))]
    domain = ("notched " if notched else "") + ("square" if dim == 2 else "cube")
    return f"| {domain} | `{covariance}` | {terms} | {' | '.join(f'{value:.1f}' for value in seconds)} |"


if __name__ == "__main__":
    print("| domain | kernel | modes | compute | evaluate on a grid | at scattered points |")
    print("|---|---|---|---|---|---|")
    for case in CASES:
        print(row(*case), flush=True)
