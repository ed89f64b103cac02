"""The choice of a coarser lattice for the coarse stage, by the paper's criteria."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.problems.model import Form, Model
from lrsg_mpi.problems.problem import CoarseGrid
from lrsg_mpi.stochastic.modes import Modes

_CELLS_PER_HALF_WAVE = {False: 5.0, True: 7.5}  # the paper's coarse grids have 5.3 to 8
_LAYER_CELL = 3.3  # in units of nu; in a higher cell, streamline diffusion hides the random diffusion
_LEVELS = {2: range(3, 8), 3: range(3, 5)}
_FINEST_LEVEL = {2: 9, 3: 5}  # rank 0 factors that grid's matrix alone
_LEVELS_BELOW = {2: 2, 3: 1}  # the fine one, for a stage that costs little beside the solve
_FEWEST_CELLS = 8  # across a thin box


def coarsened(lattice: Lattice, level: int) -> Lattice:
    """A uniform lattice with 2^level cells along its most divided axis, and nowhere finer than `lattice`."""
    counts = np.array(lattice.shape) - 1
    coarse = np.ceil(counts * 2**level / counts.max()).clip(min=_FEWEST_CELLS).clip(max=counts).astype(int)
    return Lattice.uniform(lattice.bounds.T.tolist(), coarse.tolist(), lattice.cell_type)


def is_resolved_by_any_grid(model: Model) -> bool:
    """Whether the modes and a wind's layers are its only fine features. Else the AMG's levels are safer."""
    terms = [term for term in model.terms if not term.output]
    return (
        not (model.boundaries or model.is_lognormal)
        and all(part.is_constant for term in terms for part in term.fields)
        and not any(term.point or term.variable or (term.axes and term.form != Form.WIND) for term in terms)
        and all(term.fields[0].is_zero for term in terms if term.form == Form.REACTION)
    )


@dataclass(frozen=True)
class Levels:
    """The lattices of a box, for a model whose diffusion and wind are constant."""

    model: Model
    modes: Modes
    lattice_at: Callable[[int], Lattice]
    finest: int

    def _criteria(self, level: int, strict: bool) -> list[tuple[bool, str]]:
        """Whether each holds at `level`, and its figure."""
        lattice = self.lattice_at(level)
        widths = (lattice.bounds[1] - lattice.bounds[0]) / (np.array(lattice.shape) - 1)
        cells = math.pi / max(float((self.modes.frequencies * widths).max()), 1e-300)
        found = [
            (cells >= _CELLS_PER_HALF_WAVE[strict], f"{cells:.3g} cells per half wave of the fastest KL mode")
        ]
        constants = {
            (term.form, *term.axes): value
            for term in self.model.terms
            if term.form in (Form.DIFFUSION, Form.WIND)
            and isinstance(value := term.fields[0].formulas[0], float)
        }
        speeds = [constants.get((Form.WIND, axis), 0.0) for axis in range(len(widths))]
        if any(speeds) and constants[Form.DIFFUSION,] > 0:
            ends = [
                np.diff(axis)[-1 if speed > 0 else 0]
                for axis, speed in zip(lattice.axes, speeds, strict=True)
            ]
            height = np.abs(np.multiply(speeds, ends)).max() / constants[Form.DIFFUSION,]
            found.append((height <= _LAYER_CELL, f"a cell of height {height:.2g} nu in the boundary layer"))
        return found

    def choose(self, level: int | None, *, strict: bool, enriched: bool, insist: bool) -> CoarseGrid | None:
        """`level`, or the coarsest that is enough. If none is: None, or with `insist` the last one tried."""
        reason, dim = "as requested", len(self.modes.axes)
        if level is None:
            enough = (at for at in _LEVELS[dim] if all(holds for holds, _ in self._criteria(at, strict)))
            level = next(enough, _LEVELS[dim][-1] if insist else None)
            if level is None:
                return None
            reason = "which has " + ", and ".join(figure for _, figure in self._criteria(level, strict))
            if enriched and level > (cheap := max(self.finest - _LEVELS_BELOW[dim], _LEVELS[dim][0])):
                level, reason = cheap, "well below the fine one, to keep the stage short"
        if level > self.finest:
            level, reason = self.finest, f"the fine grid's own, which is below the level {level} called for"
        if level > _FINEST_LEVEL[dim]:
            raise InputError(
                f"coarse-level {level} is too fine for one process. Use at most {_FINEST_LEVEL[dim]}."
            )
        return CoarseGrid(level, reason)
