"""At which values of the variables the surrogate's error is large."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results.error_model import ErrorModel
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos

_MOST_POLYNOMIALS = 1000  # they are evaluated at every sample, and only the rough size matters
_EVEN_SHARE = 0.25  # of the mean square is spread evenly: the true error has other zeros than the estimate


@dataclass(frozen=True, eq=False)
class ErrorShape:
    """Expansions whose 2-norm is the error of a realisation, over the root mean square of all of them."""

    polynomials: Chaos  # any set of them
    expansions: Array

    @classmethod
    def of(cls, model: ErrorModel | None) -> "ErrorShape | None":
        """The leading part of the model's shapes; None if it has none."""
        if model is None or model.chaos is None:
            return None
        squares = np.square(model.shapes).sum(axis=1)
        kept = np.sort(np.argsort(-squares, kind="stable")[: min(_MOST_POLYNOMIALS, np.sum(squares > 0))])
        if not 0 < squares.sum() < np.inf:
            return None
        polynomials = Chaos(model.chaos.variables, model.chaos.indices[kept])
        return cls(polynomials, model.shapes[kept] / np.sqrt(squares[kept].sum()))

    def __call__(self, rows: Array) -> Array:
        """At each row of parameters. Its mean square is 1."""
        squares = np.square(Surrogate(self.polynomials).project(self.expansions, rows)).sum(axis=1)
        return np.sqrt(_EVEN_SHARE + (1 - _EVEN_SHARE) * squares)
