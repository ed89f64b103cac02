"""What a comparison of two meshes shows of one target, and the error that follows from it."""

import math
from dataclasses import dataclass

from lrsg_mpi.arrays import Array

ENERGY = ""  # the name of the target where there is no quantity
# The error over the difference of the two meshes. In a smooth problem of first order it is 4/3 for a
# quantity and 1.15 in energy; at the tip of a slit, 2 and 1.41. A worse value shows from mesh to mesh.
_LEAST_FACTOR = {False: 2.0, True: 1.2}
_UNPROVEN = 1.5
_MOST_FACTOR = 16.0
_CONTRACTION = 0.7  # of the local errors' sum, which shows that refinement has reached their cause
_LEAST_STEP = 0.3  # of the difference: if it falls by less, the values' change is too noisy to divide by that


@dataclass(frozen=True)
class Reading:
    """Of a quantity's mean and standard deviation in its units, or of the energy norm. Fit for JSON."""

    values: list[float]
    differences: list[float]  # the fine mesh's values minus those
    doubts: list[float]  # at least the sizes of the differences: parts that cancel in them may not next time
    gross: float  # the local errors added up without their signs
    noise: float  # a change that the basis, the rank or rounding could explain
    scale: float  # what the accuracy is a share of
    variation: float = 0.0  # of such a quantity over the domain: what a change of all the data could do


@dataclass(frozen=True)
class Estimate:
    """A reading in the light of those on coarser meshes."""

    reading: Reading
    factor: float  # from the doubts to the errors
    highest_gross: float  # on any mesh so far
    hidden: float = 0.0  # what data that neither mesh sees may add to each error

    @classmethod
    def first(cls, name: str, reading: Reading, *, is_mild: bool = False) -> "Estimate":
        """From one mesh alone. If that `is_mild`, a larger factor spares the proof that refinement helps."""
        factor = _LEAST_FACTOR[name == ENERGY] * (_UNPROVEN if is_mild else 1)
        return cls(reading, factor, reading.gross / (_CONTRACTION / 2 if is_mild else 1))

    def then(self, name: str, reading: Reading, energy_gain: float) -> "Estimate":
        """On the next mesh. An error that is a fixed multiple of the difference falls with it.

        `energy_gain` is the energy norm of the mean's change between the two meshes.
        """
        old = self.reading
        if name == ENERGY:  # squares add, as the change is orthogonal to the error that is left
            change, before = energy_gain, old.differences[0]
            fall = math.sqrt(max(before**2 - reading.differences[0] ** 2, _LEAST_STEP * before**2))
        else:
            change = math.dist(reading.values, old.values)
            fall = max(math.dist(reading.differences, old.differences), _LEAST_STEP * math.hypot(*old.doubts))
        seen = (change - self.hidden - reading.noise - old.noise) / fall if fall else 0.0
        factor = min(max(seen, _LEAST_FACTOR[name == ENERGY]), _MOST_FACTOR)
        return Estimate(reading, factor, max(self.highest_gross, reading.gross))

    @property
    def errors(self) -> list[float]:
        """Of each of the values."""
        return [self.factor * doubt + self.hidden for doubt in self.reading.doubts]

    @property
    def relative(self) -> float:
        """The error in the measure of the accuracy."""
        return max(self.errors) / self.reading.scale

    @property
    def has_converged(self) -> bool:
        """Whether refinement has been seen to help. In an unresolved layer both meshes are wrong alike."""
        return self.reading.gross <= max(_CONTRACTION * self.highest_gross, self.reading.noise)


@dataclass(frozen=True)
class Survey:
    """All targets on one mesh."""

    readings: dict[str, Reading]
    indicators: dict[str, Array]  # on rank 0: each cell's share in each target's error, or in its square
