"""A system of matrices that were assembled elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.backends import petsc_objects as petsc
from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.fingerprints import fingerprint_of
from lrsg_mpi.problems.model import OutputSpec
from lrsg_mpi.problems.problem import Problem, Record
from lrsg_mpi.problems.sizing import require_room
from lrsg_mpi.readers.matrix_input import is_path
from lrsg_mpi.stochastic.distributions import Distribution, from_description
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.systems.equations import discretisation_of
from lrsg_mpi.systems.matrix_set import unpack
from lrsg_mpi.systems.shares import Shares
from lrsg_mpi.systems.system_data import MOST_COMPONENTS, Sources, SystemData
from lrsg_mpi.systems.system_mesh import SystemMesh
from lrsg_mpi.systems.system_model import Multiplier, SystemModel
from lrsg_mpi.systems.system_quantities import DotProduct, SystemQuantity, output_of, specs_of


class MatrixProblem(Problem):
    """`(sum_l K_factors[l] K[l]) u = sum_j f_factors[j] f[j]`, from another finite element code.

    A matrix or a vector is a path, an array or a SciPy matrix, which only rank 0 looks at; or a PETSc Mat or
    Vec, whose rows stay on their processes. They are read when the solve starts, and never changed.

    Args:
        K: The square matrices. Without `variables` and `K_factors`, the matrix is `K[0] + sum_l y_l K[l]`
            with independent y_l uniform on [-1, 1].
        f: One vector, or a list of them.
        G: With `g`, the stochastic matrices of `sum_l K[l] U G[l]^T = f g^T`, in place of variables.
        g: As many columns as `f` has.
        degree: The total degree of the chaos. By default the solver chooses the basis.
        variables: The laws of the random variables, by the names that expressions use.
        K_factors: For each K a number, or an expression of the variables that separates.
        f_factors: Likewise for each f.
        mesh: A `Mesh` or its file, or just the coordinates (nodes, dim), in the order of the rows.
        components: The unknowns of each node; rows go node by node. By default a Mat's block size, or 1.
        free: For condensed matrices, the number of each of their rows among all of the mesh's rows, or a
            mask of those. The solution is zero in the others.
        quantities: Each a `RowValue`, `DotProduct`, `PointValue`, `Maximum`, `Minimum` or `Derived`.
        title: For reports.

    Example:
        `MatrixProblem([K], [weight, push], K_factors=["E"], f_factors=[1, "load"],
        variables={"E": Uniform(2e10, 4e10), "load": Normal(2e4, 3e3)}, mesh="beam.vtu", components=3,
        quantities=[PointValue("tip", (6, 0, 0), component="z")])`
    """

    origin = ""  # the problem file, for messages

    def __init__(
        self,
        K: Sequence[Any],
        f: Any,
        G: Sequence[Any] | None = None,
        g: Any = None,
        degree: int | None = None,
        *,
        variables: Mapping[str, Distribution] | None = None,
        K_factors: Sequence[Multiplier] | None = None,
        f_factors: Sequence[Multiplier] | None = None,
        mesh: Any = None,
        components: int | None = None,
        free: Any = None,
        quantities: Sequence[SystemQuantity] = (),
        title: str | None = None,
    ) -> None:
        if (G is None) != (g is None):
            raise InputError(
                f"{'G is given without g' if g is None else 'g is given without G'}. Give both, "
                "or leave both out for variables uniform on [-1, 1]."
            )
        spatial, stochastic = _as_list("K", K), [] if G is None else _as_list("G", G)
        if stochastic and len(stochastic) != len(spatial):
            raise InputError(f"K lists {len(spatial)} matrices and G {len(stochastic)}. Give one G per K.")
        if stochastic and (variables or K_factors is not None or f_factors is not None):
            raise InputError("G and g stand for the variables and the factors. Give either those or these.")
        self._model = model = (
            None if stochastic else SystemModel.of(len(spatial), variables, K_factors, f_factors)
        )
        self._outputs = specs_of(quantities, model.names if model else [])
        for spec in (spec for spec in self._outputs if spec.kind != "sum" and not model):
            raise InputError(
                f"quantity[{spec.name}]: its {spec.kind} is sampled, which G rules out. Remove it."
            )
        if components is not None:
            components = whole_number("components", components, 1, MOST_COMPONENTS)
        loads = _loads(f, model.of_loads if model else None)
        self._sources = Sources(spatial, loads, stochastic, g, mesh, components, free, [*quantities])
        self.fixed_degree = None if degree is None else whole_number("degree", degree, 0, MAX_DEGREE)
        self._title = None if title is None else str(title)
        self._data: SystemData | None = None

    @property
    def title(self) -> str:
        """One line that tells a reader which problem this is."""
        terms, model = len(self._sources.spatial), self._model
        if self._title is not None:
            return self._title
        if model is None:
            return f"bare system, {terms} Kronecker products"
        return f"bare system, {len(model.variables)} {'uniform ' * model.is_implicit}variables"

    def discretise(self, group: Group) -> Discretisation:
        """Reads the files, arrays or Mats anew, since they may have changed. Collective."""
        self._data = None
        group.require_same(self._description(), "the problem", "Build the same one on all.")
        with blame(self.origin):
            data = self._loaded(group)
            matrices = data.in_all_rows()
            entries = group.total(max(matrix.nnz for matrix in matrices.spatial))
            terms = len(matrices.spatial) - 1
            require_room(group, rows=matrices.size, entries_per_row=entries / matrices.size, terms=terms)
            if matrices.is_distributed:
                shares = Shares.as_given(matrices.offsets, group)
            else:
                shares = Shares.by_graph(matrices.spatial, data.components, group)
            modes, weights = shares.table(data.modes), shares.table(data.weights)
            parts, local = discretisation_of(matrices, shares, self._model, modes, data.components)
        columns = dict(zip((q.name for q in self._sources.quantities), weights[local].T, strict=True))
        parts.outputs = {spec.name: output_of(spec, columns[spec.name].copy()) for spec in self._outputs}
        parts.notes += data.notes
        parts.warnings += data.mesh_warnings(matrices)
        return parts

    def record(self, group: Group) -> Record:
        """Gathers the matrices on rank 0, if they are not there. Collective."""
        data = self._loaded(group)
        description = self._description() | ({"components": data.components} if data.components > 1 else {})
        if self._model and self._model.is_implicit:
            description["degree"] = self.starting_degree()
        record = Record("system", description, data.to_arrays())
        if data.mesh is not None and data.mesh.grid is not None:
            record.points, record.cells = data.mesh.points, data.mesh.grid.cells
        return record

    def fingerprint(self, group: Group) -> dict[str, Any]:
        """By the equation alone, and without gathering it. Collective."""
        data = self._loaded(group)
        equation = ["system", self._model and self._model.describe(), self.fixed_degree, data.matrices.size]
        arrays = data.matrices.sketches() | ({} if data.free is None else {"free": data.free})
        return group.from_root(lambda: fingerprint_of(equation, arrays))

    @classmethod
    def from_record(cls, record: Record) -> "MatrixProblem":
        """The problem whose discretisation equals the recorded one's."""
        arrays, given = record.arrays, dict(record.description)
        outputs = [OutputSpec(**output) for output in given.pop("outputs", [])]
        names = given.pop("quantities", [])
        given["variables"] = {name: from_description(law) for name, law in given.get("variables", [])}
        mesh: Any = arrays.get("coordinates")
        if record.points is not None:
            mesh = SystemMesh(record.points, Grid(record.points, record.cells))
        matrices = unpack("K", arrays), arrays["f"], unpack("G", arrays) or None, arrays.get("g")
        quantities = [DotProduct(name, arrays["weights"][:, number]) for number, name in enumerate(names)]
        problem = cls(*matrices, mesh=mesh, free=arrays.get("free"), quantities=quantities, **given)
        problem._outputs, problem._sources.modes = outputs, arrays.get("modes")
        return problem

    def _description(self) -> dict[str, Any]:
        """Fit for JSON, and without what is at its default."""
        optional = {
            "degree": self.fixed_degree,
            "title": self._title,
            "components": self._sources.components,
            "quantities": [quantity.name for quantity in self._sources.quantities] or None,
            "outputs": [asdict(spec) for spec in self._outputs] or None,
        }
        model = self._model.describe() if self._model else {}
        return model | {key: value for key, value in optional.items() if value is not None}

    def _loaded(self, group: Group) -> SystemData:
        if self._data is None or self._data.matrices.group.size != group.size:
            self._data = SystemData.load(self._sources, self._model, group)
        return self._data


def _is_one(item: Any) -> bool:
    return is_path(item) or sp.issparse(item) or petsc.is_mat(item) or petsc.is_vec(item)


def _as_list(key: str, items: Any) -> list[Any]:
    if _is_one(items) or (isinstance(items, np.ndarray) and items.ndim == 2):
        return [items]
    if not isinstance(items, list | tuple | np.ndarray) or not len(items):
        raise InputError(f"{key} must be a list of at least one matrix or path, not {items!r}.")
    return list(items)


def _loads(f: Any, factors: Sequence[Multiplier] | None) -> dict[str, Any]:
    """By their keys. A plain list of numbers, or of rows of numbers, is one vector or one table."""
    if isinstance(f, list | tuple) and len(f):
        has_factors = factors is not None and len(f) == len(factors) and not np.isscalar(f[0])
        if has_factors or any(map(_is_one, f)):
            return {f"f[{number}]": item for number, item in enumerate(f)}
    return {"f": f}
