"""The members of `Solution` that are only looked up: how the solve went, its basis and its rows."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results.parameters import require_chaos
from lrsg_mpi.results.result import Result
from lrsg_mpi.results.summary import Step
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.distributions import Distribution


class SolveFacts:
    """None takes communication. All but `y` and `nodes` are the same on every process."""

    _result: Result

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return self._result.summary.status

    @property
    def converged(self) -> bool:
        """Whether the solve met its tolerance and its accuracy. If not, `reason` says why."""
        return self._result.converged

    @property
    def reason(self) -> str:
        """Why the solver stopped, as a sentence."""
        return self._result.summary.reason

    @property
    def residual(self) -> float:
        """The true relative residual of these factors, `||F - A(U)||_F / ||F||_F`."""
        return self._result.summary.residual

    @property
    def accuracy(self) -> float | None:
        """The accuracy that was asked for, or None."""
        return self._result.summary.accuracy

    @property
    def errors(self) -> dict[str, float | None]:
        """The estimated errors of means and standard deviations, relative to the standard deviation.

        The keys are the causes `solver`, `chaos`, `field` and `mesh`, and `total`. None is "not estimated".
        """
        return dict(vars(self._result.summary.errors))

    @property
    def iterations(self) -> int:
        """The number of the method's outer iterations."""
        return self._result.summary.iterations

    @property
    def history(self) -> tuple[Step, ...]:
        """Steps with `iteration`, `rank` and `residual`. Only the last residual is sure to be exact."""
        return self._result.summary.history

    @property
    def rank(self) -> int:
        """The number of columns of `y` and `z`."""
        return self._result.z.shape[1]

    @property
    def variables(self) -> dict[str, Distribution]:
        """The distributions by name, in the order of parameter columns and Sobol indices."""
        chaos = self._result.chaos
        return {variable.name: variable.distribution for variable in chaos.variables} if chaos else {}

    @property
    def field_variables(self) -> list[str]:
        """The names of the variables that are the modes of the random field; empty if there is none."""
        return self._result.field_variables

    @property
    def index_set(self) -> Array:
        """(n_xi, variables) Row s holds each variable's degree in polynomial s. Row 0 is the constant."""
        return require_chaos(self._result.chaos, "An index set").indices.astype(np.int64)

    @property
    def y(self) -> Array:
        """(nodes, rank) The spatial factor, with a row for each of `nodes`."""
        return self._result.ordered.y

    @property
    def nodes(self) -> Array:
        """The user's numbers of this process's nodes, ascending."""
        return self._result.ordered.nodes
