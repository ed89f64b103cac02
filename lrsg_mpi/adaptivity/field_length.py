"""How many modes a random field gets."""

import math
from collections.abc import Callable
from contextlib import suppress

from lrsg_mpi.adaptivity.assessment import Assessment
from lrsg_mpi.adaptivity.goal import DEFAULT_AIM, UNUSABLE
from lrsg_mpi.adaptivity.left_out import LeftOut, perturb
from lrsg_mpi.adaptivity.measure import Deviation, Statistics
from lrsg_mpi.adaptivity.rounds import Round
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.stochastic.index_sets import basis_size

# Shares of the aim.
_ALLOWED = 0.5
_TARGET = 0.35
_NO_VARIANCE = 1e-12
_MOST_GROWTH = 4
_LEAST_JUMP = 16  # the growth may always be this large
_HOPELESS = 3000  # modes, by extrapolation
_LARGEST_TOTAL_DEGREE_BASIS = 20_000


class FieldLength:
    """`limit` is "modes" once more of them are needed but cannot be had. Collective."""

    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self._left_out: Callable[[], LeftOut] | None = None
        self._is_known = False
        self._earlier: tuple[float, float] | None = None  # the variance left out, and its error
        self.limit = ""

    @property
    def counts(self) -> bool:
        truncation = self._bench.parts.truncation
        return truncation is not None and not truncation.is_fixed

    def probe(self, statistics: Statistics) -> None:
        """Find the effect of the modes left out, once for each length. It takes much memory for a moment."""
        bench = self._bench
        if not self._is_known:
            probes = bench.left_out()
            self._left_out = perturb(probes, bench.operator, bench.solver, statistics) if probes else None
            self._is_known = True

    def deviation(self, found: Assessment) -> Deviation | None:
        """After `probe`."""
        if self._left_out is None:
            return None
        shown = self._left_out().deviation(found.statistics, found.correction)
        return shown.beyond(found.statistics.none(), self._bench.blindness)

    def is_enough(self, current: Round) -> bool:
        """Whether the modes can stay as they are."""
        accuracy = self._bench.goal.accuracy
        allowed = UNUSABLE if accuracy is None else _ALLOWED * accuracy
        return not self.counts or bool(self.limit) or (current.errors.field or 0.0) <= allowed

    def wanted(self, current: Round) -> int | None:
        """More modes, if called for. The error is taken to follow a power of the variance left out."""
        bench, error = self._bench, current.errors.field or 0.0
        accuracy, truncation = bench.goal.accuracy, bench.parts.truncation
        if truncation is None or self.is_enough(current):
            return None
        modes, left, power = truncation.modes, max(1 - truncation.variance_captured, _NO_VARIANCE), 1.0
        if self._earlier is not None and error < 0.5 and left < self._earlier[0]:
            power = min(max(math.log(self._earlier[1] / error, self._earlier[0] / left), 0.3), 3.0)

        def modes_for(target: float) -> int:
            return truncation.modes_leaving(left * (target / error) ** (1 / power))

        if self._earlier and accuracy and error < 0.5 and modes > 50 and modes_for(accuracy) > _HOPELESS:
            self.limit = "modes"
            return None
        self._earlier = left, error
        wanted = modes_for(_TARGET * (accuracy or DEFAULT_AIM))
        wanted = math.ceil(min(max(wanted, 1.2 * modes + 1), max(_MOST_GROWTH * modes, modes + _LEAST_JUMP)))
        others = len(bench.parts.variables) - modes
        while (
            not bench.goal.may_grow
            and basis_size(wanted + others, bench.goal.degree) > _LARGEST_TOTAL_DEGREE_BASIS
        ):
            wanted -= 1
        self.limit = "" if wanted > modes else "modes"
        return None if self.limit else wanted

    def lengthen(self, modes: int, start: LowRank) -> LowRank | None:
        """`start` in the longer field's basis, or None if the field cannot be longer."""
        bench, chaos = self._bench, self._bench.chaos
        assert chaos is not None
        with suppress(InputError):  # too fine for the mesh, or for the memory
            bench.lengthen(modes)
        if bench.chaos is None or len(bench.chaos.variables) == len(chaos.variables):
            bench.use(chaos)
            self.limit = "modes"
            return None
        self._is_known = False
        return LowRank(start.y, bench.chaos.carried(start.z, chaos))
