"""The two benchmarks of Lee and Elman."""

import math
from abc import abstractmethod
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import positive_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.tensor_grid import TensorGrid, gauss_points, line_matrices, stretched_nodes
from lrsg_mpi.problems.discretisation import Discretisation, FieldTruncation, Separated
from lrsg_mpi.problems.problem import DEFAULT_DEGREE, CoarseGrid, Problem, Record
from lrsg_mpi.problems.sizing import require_room
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import UNIT_UNIFORM
from lrsg_mpi.stochastic.exponential_kl import MAX_TERMS, SquareModes
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE

_CELLS_PER_HALF_WAVE = {False: 5.0, True: 7.5}  # the paper's coarse grids have 5.3 to 8
_LAYER_CELL = 3.3  # in units of nu; in a higher cell, streamline diffusion hides the random diffusion
_COARSE_LEVELS = range(3, 8)
_FINEST_COARSE_LEVEL = 9  # rank 0 factors that grid's matrix alone


@dataclass(frozen=True, kw_only=True)
class _Benchmark(Problem):
    level: int = 7
    corr_length: float = 4.0
    sigma: float = 0.05
    terms: int | None = None
    degree: int | None = None

    degree_is_part_of_it = True
    kind: ClassVar[str]
    _interval: ClassVar[tuple[float, float]]

    def __post_init__(self) -> None:
        checked = {
            "level": whole_number("level", self.level, 1, 20),
            "corr_length": positive_number("corr-length", self.corr_length, below=1e12),
            "sigma": positive_number("sigma", self.sigma, or_zero=True, below=1e12),
            "terms": None if self.terms is None else whole_number("terms", self.terms, 1, MAX_TERMS),
            "degree": DEFAULT_DEGREE
            if self.degree is None
            else whole_number("degree", self.degree, 0, MAX_DEGREE),
        }
        checked["fixed_degree"] = None if self.degree is None else checked["degree"]
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @abstractmethod
    def _grid(self, level: int) -> TensorGrid: ...

    @abstractmethod
    def _assemble(self, grid: TensorGrid, rows: range) -> tuple[Array, Array, Array, Array]:
        """`indptr`, `indices`, `values`, and the loads of the first terms."""

    def _boundary_data(self, grid: TensorGrid) -> tuple[Array, Array]:
        """The Dirichlet values are the first, a function of x, times the second, a function of y."""
        return np.zeros_like(grid.x), np.zeros_like(grid.y)

    @cached_property
    def _modes(self) -> SquareModes:
        return SquareModes.compute((self._interval[1] - self._interval[0]) / 2, self.corr_length, self.terms)

    @property
    def title(self) -> str:
        return (
            f"{self.kind}, level {self.level}, c = {self.corr_length:g}, sigma = {self.sigma:g}, "
            f"M = {len(self._modes.eigenvalues)}, p = {self.degree}"
        )

    def _factors(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The coefficient's factors in x and in y, by term along the last axis; term 0 is the mean."""
        modes, centre = self._modes, sum(self._interval) / 2
        along_x = modes.interval.evaluate(modes.x_modes, x - centre) * self.sigma * np.sqrt(modes.eigenvalues)
        along_y = modes.interval.evaluate(modes.y_modes, y - centre)
        return np.insert(along_x, 0, 1.0, axis=-1), np.insert(along_y, 0, 1.0, axis=-1)

    def _diffusion_parts(self, grid: TensorGrid) -> tuple[Array, Array]:
        """1D matrices along x and y: stiffness with mass, then mass with stiffness."""
        along_x, along_y = self._factors(gauss_points(grid.x), gauss_points(grid.y))
        return (
            np.stack([line_matrices(grid.x, along_x, slope, slope) for slope in (True, False)]),
            np.stack([line_matrices(grid.y, along_y, slope, slope) for slope in (False, True)]),
        )

    def discretise(self, group: Group) -> Discretisation:
        return self._on_level(self.level, group)

    def _on_level(self, level: int, group: Group) -> Discretisation:
        terms, side = len(self._modes.eigenvalues), 2**level - 1
        require_room(group, rows=side**2, entries_per_row=9, terms=terms)
        grid, rows = self._grid(level), group.share(side**2)
        boundary = grid.boundary_nodes()
        fixed = boundary[group.share(len(boundary))]
        along_x, along_y = self._boundary_data(grid)
        indptr, indices, values, loads = self._assemble(grid, rows)
        factors = [ONE, *map(Factor.germ, range(terms))]
        return Discretisation(
            indptr,
            indices,
            values,
            factors,
            Separated(loads, factors[: loads.shape[1]]),
            tuple(Variable(f"xi{i + 1}", UNIT_UNIFORM) for i in range(terms)),
            self.kind == "diffusion",
            (side + 2) ** 2,
            grid.interior_nodes(rows),
            fixed,
            Separated.certain(along_x[fixed % (side + 2)] * along_y[fixed // (side + 2)]),
            warnings=self._warnings(),
            truncation=FieldTruncation(terms, self._modes.variance_captured, is_fixed=True),
        )

    def _warnings(self) -> list[str]:
        samples = np.linspace(*self._interval, 257)
        along_x, along_y = self._factors(samples, samples)
        lowest = 1 - math.sqrt(3) * (np.abs(along_x[:, 1:]) @ np.abs(along_y[:, 1:]).T).max()
        if lowest > 0:
            return []
        return [
            f"The coefficient can be negative, down to {lowest:.2g}, for extreme xi. "
            "The Galerkin system is solved as long as it is definite; lower sigma for a well-posed model."
        ]

    def _resolution(self, level: int, strict: bool) -> list[tuple[bool, str]]:
        """The paper's criteria for a coarse grid: whether each holds at `level`, and its figure."""
        cells = math.pi / self._modes.highest_frequency / (self._interval[1] - self._interval[0]) * 2**level
        return [
            (cells >= _CELLS_PER_HALF_WAVE[strict], f"{cells:.3g} cells per half wave of the fastest KL mode")
        ]

    def coarse_grid(self, level: int | None, *, strict: bool = False) -> CoarseGrid:
        reason = "as requested"
        if level is None:
            enough = (
                level
                for level in _COARSE_LEVELS
                if all(holds for holds, _ in self._resolution(level, strict))
            )
            level = next(enough, _COARSE_LEVELS[-1])
            reason = "which has " + ", and ".join(figure for _, figure in self._resolution(level, strict))
        if level > self.level:
            level, reason = self.level, f"the fine grid's own, which is below the level {level} called for"
        if level > _FINEST_COARSE_LEVEL:
            raise InputError(
                f"coarse-level {level} is too fine for one process. Use at most {_FINEST_COARSE_LEVEL}."
            )
        return CoarseGrid(level, reason)

    def coarse_discretisation(self, grid: CoarseGrid) -> Discretisation:
        return self._on_level(grid.level, Group())

    def record(self, group: Group) -> Record:
        record = Record(self.kind, asdict(self) | {"terms": len(self._modes.eigenvalues)})
        if group.is_root:
            grid = self._grid(self.level)
            record.points, record.cells = grid.points(), {"quad": grid.cells()}
        return record

    @classmethod
    def from_record(cls, record: Record) -> Problem:
        return cls(**record.description)


@dataclass(frozen=True, kw_only=True)
class Diffusion(_Benchmark):
    """`-div(a grad u) = 1` on the unit square, with u = 0 on its boundary, on 2^level by 2^level cells.

    `a = 1 + sigma * sum_i sqrt(lambda_i) a_i xi_i` has `terms` KL modes; None takes 95% of the variance.
    """

    kind = "diffusion"
    _interval = (0.0, 1.0)

    def _grid(self, level: int) -> TensorGrid:
        nodes = np.linspace(0, 1, 2**level + 1)
        return TensorGrid(nodes, nodes)

    def _assemble(self, grid: TensorGrid, rows: range) -> tuple[Array, Array, Array, Array]:
        indptr, indices, values, _ = grid.assemble(rows, *self._diffusion_parts(grid), None)
        return indptr, indices, values, grid.load(rows)[:, None]


@dataclass(frozen=True, kw_only=True)
class ConvectionDiffusion(_Benchmark):
    """`-nu div(a grad u) + du/dy = 0` on [-1, 1]^2, with a layer at y = 1 and `a` as in `Diffusion`."""

    nu: float = 1 / 20

    kind = "convection-diffusion"
    _interval = (-1.0, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", positive_number("nu", self.nu, below=1e12))
        if self.nu < 1e-12:
            raise InputError(f"nu must be at least 1e-12, not {self.nu:g}.")

    @property
    def title(self) -> str:
        return f"{super().title}, nu = {f'1/{1 / self.nu:g}' if self.nu < 1 else f'{self.nu:g}'}"

    def _grid(self, level: int) -> TensorGrid:
        return TensorGrid(np.linspace(-1, 1, 2**level + 1), stretched_nodes(level))

    def _boundary_data(self, grid: TensorGrid) -> tuple[Array, Array]:
        return grid.x, np.expm1((grid.y - 1) / self.nu) / math.expm1(-2 / self.nu)

    def _assemble(self, grid: TensorGrid, rows: range) -> tuple[Array, Array, Array, Array]:
        x_parts, y_parts = self._diffusion_parts(grid)
        y_parts *= self.nu
        ones = np.ones((grid.side + 1, 2, 1))
        # delta = h/2 (1 - 1/Pe) where the cell's Peclet number h / (2 nu) exceeds 1.
        delta = np.maximum(np.diff(grid.y) / 2 - self.nu, 0)[:, None, None]
        y_parts[1, :, :, :1] += line_matrices(grid.y, ones, False, True)
        y_parts[1, :, :, :1] += line_matrices(grid.y, delta * ones, True, True)
        return grid.assemble(rows, x_parts, y_parts, self._boundary_data(grid))

    def _resolution(self, level: int, strict: bool) -> list[tuple[bool, str]]:
        height = np.diff(stretched_nodes(level))[-1] / self.nu
        layer = height <= _LAYER_CELL, f"a cell of height {height:.2g} nu in the boundary layer"
        return [*super()._resolution(level, strict), layer]
