"""The problem of a model on a mesh. Users' PDEs, the benchmarks and stored records are all one of these."""

import math
from abc import abstractmethod
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.names import folded
from lrsg_mpi.problems import random_terms, records
from lrsg_mpi.problems.binding import BoundModel, bound_on_lattice
from lrsg_mpi.problems.coarse_levels import Levels, coarsened, is_resolved_by_any_grid
from lrsg_mpi.problems.discretisation import Discretisation, FieldTruncation
from lrsg_mpi.problems.equations import Equations, assemble
from lrsg_mpi.problems.fingerprints import fingerprint_of
from lrsg_mpi.problems.format_1 import migrated
from lrsg_mpi.problems.lognormal import DividedForm, mark_source_driven, most_form_gap, realised
from lrsg_mpi.problems.model import LOGNORMAL_ACCURACY, Form, FormTerm, Model
from lrsg_mpi.problems.problem import CoarseGrid, Problem, Record
from lrsg_mpi.problems.setting import Setting, require_room_for_mesh
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.modes import Modes

_REPORTED_PROBES = 7


class ModelProblem(Problem):
    """Subclasses say how the model comes to its mesh."""

    origin = ""  # the problem file, for messages

    def __init__(self, model: Model, lattice: Lattice | None) -> None:
        """`lattice` is the mesh, if that is a box."""
        self.model, self.lattice, self.fixed_degree = model, lattice, model.degree
        self.default_accuracy = LOGNORMAL_ACCURACY if model.is_lognormal else None
        self.modes: int | None = None  # in place of what the random field says
        # Of the last discretisation.
        self.setting: Setting | None = None
        self.expansion: Expansion | None = None

    @abstractmethod
    def bind(self, group: Group) -> BoundModel:
        """Read the mesh and call the user's functions, on rank 0. Collective."""

    def expand(self, group: Group, bound: BoundModel) -> Expansion | None:
        """The random field's expansion. Collective."""
        return random_terms.expansion_of(group, bound, self.modes)

    @property
    def title(self) -> str:
        return self.model.title

    def discretise(self, group: Group) -> Discretisation:
        with blame(self.origin):
            # A longer expansion goes on with the same rows. Anything else calls the user's functions anew.
            if self.modes is None or self.setting is None or self.setting.group is not group:
                bound = self.bind(group)
                require_room_for_mesh(group, bound.cell_counts, 0)
                self.setting = Setting.create(group, bound)
            self.expansion = expansion = self.expand(group, self.setting.bound)
            modes = expansion.modes if expansion else None
            check_variable_names(self.model, len(modes or ()))
            terms = random_terms.shifted(self.setting.terms, len(modes or ()))
            parts = assemble(self.setting, self._equations(self.setting, terms, modes))
        if expansion and self.model.random_field:
            is_fixed = self.model.random_field.is_fixed
            parts.truncation = FieldTruncation(
                expansion.terms, expansion.variance_captured, is_fixed, expansion.terms_leaving
            )
            parts.warnings += expansion.warnings
            if self.model.is_lognormal:
                parts.realise = partial(_realisation, self.setting, expansion.modes)
                mark_source_driven(parts, group)
                parts.most_form_gap = most_form_gap(self.setting, expansion.modes)
        return parts

    def _equations(
        self, setting: Setting, terms: list[FormTerm], modes: Modes | None, *, probes: bool = False
    ) -> Equations:
        field, others = self.model.random_field, () if probes else self.model.variables
        if field is None or modes is None:
            return Equations(others, terms, terms, terms)
        variables = (*(Variable(f"xi{mode + 1}", field.distribution) for mode in range(len(modes))), *others)
        if self.model.is_lognormal:
            form = DividedForm(setting, terms, modes, probes=probes)
            return Equations(variables, form.divided, form.plain, terms, form.shortfall)
        terms = [FormTerm(Form.DIFFUSION, series=random_terms.series_of(modes, setting.bound)), *terms]
        return Equations(variables, terms, terms, terms)

    def for_accuracy(self, accuracy: float | None) -> Problem:
        if accuracy is None or accuracy == self.model.accuracy or not self.model.is_lognormal:
            return self
        other = copy(self)
        other.model, other.setting = replace(self.model, accuracy=accuracy), None
        return other

    def with_modes(self, count: int) -> Problem:
        if self.model.random_field is None:
            return super().with_modes(count)
        longer = copy(self)
        longer.modes, longer.expansion = count, None
        return longer

    def left_out(self, group: Group, kept: Discretisation) -> Discretisation | None:
        if self.model.random_field is None:
            return None
        if self.setting is None or self.expansion is None or self.setting.group is not group:
            self.discretise(group)
        assert self.setting is not None and self.expansion is not None
        if self.expansion.probes is None:
            return None
        terms = random_terms.frozen(self.setting.terms, np.zeros(len(self.model.variables)))
        probes = self.expansion.probes
        if self.model.random_field.is_fixed:  # their effect is then only reported, so it may be noisier
            folds = np.eye(min(_REPORTED_PROBES, len(probes)))[np.arange(len(probes)) % _REPORTED_PROBES]
            probes = replace(probes, weights=probes.weights @ folds)
        equations = self._equations(self.setting, terms, probes, probes=True)
        return assemble(self.setting, replace(equations, inspected=None))

    def _last_bound(self, group: Group) -> BoundModel:
        if group.any(self.setting is None):
            with blame(self.origin):
                return self.bind(group)
        assert self.setting is not None
        return self.setting.bound

    def record(self, group: Group) -> Record:
        bound = self._last_bound(group)
        with blame(self.origin):
            return records.record_of(group, bound, self.expansion or self.expand(group, bound), self.setting)

    def fingerprint(self, group: Group) -> dict[str, Any]:
        bound = self._last_bound(group)
        return group.from_root(lambda: _fingerprint(bound))

    @classmethod
    def from_record(cls, record: Record) -> Problem:
        return RecordedProblem(record)

    def _levels(self) -> Levels | None:
        field, lattice = self.model.random_field, self.lattice
        if field is None or lattice is None or not is_resolved_by_any_grid(self.model):
            return None
        if field.covariance != "separable-exponential" or field.angle:
            return None  # only the analytic modes have a frequency that bounds their detail
        with blame(self.origin):
            expansion = self.expansion or self.expand(Group(), bound_on_lattice(self.model, lattice))
        assert expansion is not None
        finest = math.ceil(math.log2(max(lattice.shape) - 1))
        return Levels(self.model, expansion.modes, lambda level: coarsened(lattice, level), finest)

    def coarse_grid(
        self, level: int | None, *, strict: bool = False, enriched: bool = False
    ) -> CoarseGrid | None:
        levels = self._levels()
        return levels.choose(level, strict=strict, enriched=enriched, insist=False) if levels else None

    def coarse_discretisation(self, grid: CoarseGrid) -> Discretisation:
        assert self.lattice is not None
        model = replace(self.model, terms=tuple(t for t in self.model.terms if not t.output), outputs=())
        coarse = BoxProblem(model, coarsened(self.lattice, grid.level), self.expansion)
        coarse.modes = self.modes
        return coarse.discretise(Group())


class BoxProblem(ModelProblem):
    """A model of numbers and expressions alone, on a lattice."""

    def __init__(self, model: Model, lattice: Lattice, expansion: Expansion | None = None) -> None:
        super().__init__(model, lattice)
        self._bound, self.expansion = bound_on_lattice(model, lattice), expansion

    def bind(self, group: Group) -> BoundModel:
        return self._bound

    def expand(self, group: Group, bound: BoundModel) -> Expansion | None:
        return self.expansion or super().expand(group, bound)


class RecordedProblem(ModelProblem):
    """A stored problem, with the very modes that it was solved with."""

    def __init__(self, record: Record) -> None:
        self._record = migrated(record)
        self._bound = records.bound_from(self._record)
        super().__init__(self._bound.model, self._bound.lattice)

    def bind(self, group: Group) -> BoundModel:
        return self._bound

    def expand(self, group: Group, bound: BoundModel) -> Expansion | None:
        return super().expand(group, bound) if self.modes else records.expansion_from(group, self._record)

    def _levels(self) -> Levels | None:
        return super()._levels() if self.expansion else None  # off rank 0, the modes are not known before


def _realisation(setting: Setting, modes: Modes, germs: Array) -> Discretisation:
    terms = realised(random_terms.frozen(setting.terms, germs[len(modes) :]), modes, germs[: len(modes)])
    return assemble(setting, Equations((), terms, terms, None))


def check_variable_names(model: Model, modes: int) -> None:
    of_modes, taken = {f"xi{mode + 1}" for mode in range(modes)}, set()
    for name in (variable.name for variable in model.variables):
        if name in taken or folded(name) in of_modes:
            raise InputError(
                f"Two random variables have the name {name!r}. Give each its own; the random field's modes "
                "are xi1, xi2, ..."
            )
        taken.add(name)


def _fingerprint(bound: BoundModel) -> dict[str, Any]:
    """The title and the units are labels, and the accuracy is an option, so they do not count."""
    model = replace(
        bound.model,
        title="",
        doubts=(),
        accuracy=LOGNORMAL_ACCURACY,
        outputs=tuple(replace(o, unit="") for o in bound.model.outputs),
    )
    arrays = dict(bound.data)
    if bound.lattice is not None:
        arrays |= {f"axis {number}": axis for number, axis in enumerate(bound.lattice.axes)}
    else:
        grid = bound.grid
        assert grid is not None
        # An offset, as in map coordinates, would hide a change of the shape.
        arrays |= {"points": grid.points - grid.points[0], "origin": grid.points[0], **grid.cells}
        arrays |= {f"boundary {n} {k}": b for n, part in grid.boundaries.items() for k, b in part.items()}
    return fingerprint_of(["pde", model.describe(), bound.cell_counts], arrays)
