"""A sequence of ever larger index sets for the reduced problem. Its end stands in for the exact solution."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.gauges import Reading
from lrsg_mpi.adaptivity.margin import Margin, margin_of
from lrsg_mpi.adaptivity.reduced import ReducedProblem, State, Unsolvable
from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE, closure

MOST_POLYNOMIALS = 20_000
_BULK = 0.8  # each step takes the candidates that hold this share of the margin's squares
_GROWTH = 3  # of the set in one step, at most
_SETTLED = 0.05  # of the first margin's squares, and of the change so far, at which the sequence may end
_SETTLED_WHEN_LARGE = 0.55  # where each further step is dear; extrapolation covers the rest
_LARGE = 300
_SPARE_DEGREES = 20  # past those of any solution, so that even the highest has something to be compared with
_ROUNDING = 1e-22  # margins with less in their squares are noise
_PATIENCE = 4  # steps in which the margin does not shrink
_LARGEST_EXTRAPOLATION = 20.0
_FORESEEN_PER_VECTOR = 12  # new polynomials that a subspace is trusted to choose


@dataclass
class Stage:
    state: State
    reading: Reading
    margin: Margin
    squares: Array  # of each candidate in the margin, with its effect on the mean

    @property
    def chaos(self) -> Chaos:
        assert self.state.chaos is not None
        return self.state.chaos

    @property
    def missing(self) -> float:
        """About the squared error of single realisations, in the measure of the accuracy."""
        return float(self.squares.sum() / self.margin.coverage)


class Reference:
    """`limit` says why the sequence cannot go on: "definite", "degree", "size", "diverges" or ""."""

    def __init__(self, reduced: ReducedProblem, state: State, shifts: Array, margin: Margin) -> None:
        self._reduced, self._shifts = reduced, shifts
        self.limit = ""
        self.stages: list[Stage] = []
        self.stages.append(self._stage(state, margin))

    def _stage(self, state: State, margin: Margin | None = None) -> Stage:
        reduced, chaos = self._reduced, state.chaos
        assert chaos is not None
        x = reduced.coefficients(state)
        reading = reduced.gauges.read(x, chaos)
        weight = reduced.energy_weight(x, reading, chaos)
        if margin is None:
            sizes = np.sqrt(reading.squares() + weight * reduced.energies(x))
            margin = margin_of(chaos, self._shifts, sizes, reduced.strengths(x, reading, weight))
        couplings = Couplings.between(reduced.problem, margin.chaos, chaos).beyond(chaos.size)
        added = reduced.first_order(reduced.residual(state, couplings)[chaos.size :])
        if not self.stages:
            self.first_margin = added
        x = reduced.coefficients(State(margin.chaos, np.vstack([state.c, added])))
        squares = reduced.gauges.read(x, margin.chaos).squares()[chaos.size :]
        return Stage(state, reading, margin, squares + weight * reduced.energies(x[chaos.size :]))

    @property
    def best(self) -> int:
        """The stage with the least margin: past it, an asymptotic series turns wild."""
        last = len(self.stages) - 1
        if self.limit in ("definite", "diverges"):
            return max(min(1, last), int(np.argmin([stage.missing for stage in self.stages])))
        return last

    @property
    def unresolved(self) -> float:
        """A relative error to add where the sequence ended early. With no step, only a bound will do."""
        missing = self.stages[self.best].missing if self.limit else 0.0
        return missing if self.best else math.sqrt(missing)

    @property
    def rate(self) -> float:
        """The power of the size with which errors fall, at best. Small sets tell nothing of it."""
        first, *later = self.stages
        if first.chaos.size <= _LARGE or not all(stage.missing for stage in self.stages):
            return math.inf
        if not later:
            return 0.0 if self.limit == "diverges" else math.inf
        return max(math.log(first.missing / s.missing, s.chaos.size / first.chaos.size) for s in later)

    def extrapolation(self, start: int = 0) -> float:
        """The error of a stage over its distance from the best, if errors fall as the margins' squares do."""
        first, last = self.stages[start].missing, self.stages[self.best].missing
        if first < _ROUNDING:
            return 1.0
        factor = first / max(first - last, first / _LARGEST_EXTRAPOLATION)
        if self.best - start >= 2:
            # Near a singular coefficient the margins fall faster than the errors, but the changes do not.
            older, newer = (self._change(self.best - back - 1, self.best - back) for back in (1, 0))
            ratio = min(newer / (older or 1.0), 0.97 if self.limit else 0.8)
            factor = max(factor, 1 + newer * ratio / (1 - ratio) / (self._change(start, self.best) or 1.0))
        return min(factor, _LARGEST_EXTRAPOLATION)

    def _change(self, earlier: int, later: int) -> float:
        return self.stages[later].reading.error_of(self.stages[earlier].reading)

    def _share_left(self, stage: int) -> float:
        """The predicted error of the statistics at a stage, as a share of that at the first."""
        # Only a stage that has a better one to compare with has a known error. Later ones follow the margins.
        known = max(min(stage, self.best - 1), 0)
        errors = [self._change(at, self.best) * self.extrapolation(at) for at in (known, 0)]
        if not errors[1]:
            known, errors = 0, [1.0, 1.0]
        return errors[0] / errors[1] * self.stages[stage].missing / (self.stages[known].missing or 1.0)

    def settle(self, start: int = 0) -> None:
        """Go on until the last stage is far better than stage `start`."""
        while not self._is_settled(start) and self._step():
            pass

    def _is_settled(self, start: int) -> bool:
        first, last, end = self.stages[start], self.stages[-1], len(self.stages) - 1
        if last.missing < _ROUNDING:
            return True
        if end == start:
            return False
        if last.chaos.size > _LARGE:
            return last.missing <= _SETTLED_WHEN_LARGE * first.missing or end - start >= 2 + (
                first.chaos.size <= _LARGE
            )
        is_small = last.missing <= _SETTLED * first.missing
        return is_small and self._change(end - 1, end) <= 4 * _SETTLED * self._change(start, end)

    def _step(self) -> bool:
        last = self.stages[-1]
        size, candidates = last.chaos.size, last.margin.chaos.indices[last.chaos.size :]
        squares = np.where(candidates.max(axis=1) <= MAX_DEGREE + _SPARE_DEGREES, last.squares, 0.0)
        recent = [stage.missing for stage in self.stages[-_PATIENCE - 1 :]]
        if squares.sum() < 0.5 * last.squares.sum():
            self.limit = "degree"
        elif size >= MOST_POLYNOMIALS + self.stages[0].chaos.size:
            self.limit = "size"
        elif len(recent) > _PATIENCE and min(recent[1:]) > recent[0]:
            self.limit = "diverges"
        if self.limit or not squares.any():
            return False
        order = np.argsort(-squares, kind="stable")
        count = 1 + int(np.searchsorted(np.cumsum(squares[order]), _BULK * squares.sum()))
        chosen = candidates[order[: min(count, max((_GROWTH - 1) * size, 4))]]
        chaos = Chaos(last.chaos.variables, closure(np.concatenate([last.chaos.indices, chosen])))
        try:
            self.stages.append(self._stage(self._reduced.solved_on(chaos, last.state, last.missing)))
        except NotDefinite:
            self.limit = "definite"
        except Unsolvable:
            self.limit = "diverges"
        return not self.limit

    def propose(self, reduction: float, most_growth: float) -> State:
        """About the smallest set whose error is `reduction` times the first one's, or the nearest to that."""
        foreseen = max(_FORESEEN_PER_VECTOR * len(self._reduced.mean), 64)
        stage, largest = 0, min(most_growth * self.stages[0].chaos.size + foreseen, MOST_POLYNOMIALS)
        while self._share_left(stage) > reduction and self.stages[stage].chaos.size < largest:
            if stage == len(self.stages) - 1:
                self._step()
            if stage >= self.best:
                return self.stages[self.best].state
            if self.stages[stage + 1].chaos.indices.max() > MAX_DEGREE:
                return self.stages[stage].state
            stage += 1
            if self.stages[stage].chaos.size <= _LARGE:
                self.settle(stage)
        if not stage:
            return self.stages[0].state
        # Each new stage revises the errors of the earlier ones, of which one may now do.
        stage = next((at for at in range(1, stage) if self._share_left(at) <= reduction), stage)
        # Between two stages, errors fall with a power of the size.
        (before, low), (after, high) = (
            (self._share_left(at), self.stages[at].chaos) for at in (stage - 1, stage)
        )
        part = math.log(before / reduction) / math.log(before / after) if 0 < after < reduction else 1.0
        size = min(math.ceil(low.size * (high.size / low.size) ** part), max(largest, low.size + 1))
        if high.size - size < 8:
            return self.stages[stage].state
        chaos = Chaos(high.variables, closure(high.indices[: int(size)]))
        return State(chaos, chaos.carried(self.stages[stage].state.c, high))
