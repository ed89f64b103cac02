"""Problems with a lognormal field, and their statistics from scikit-fem's symmetric form and Sobol points.

Only the field's modes come from lrsg_mpi. They have tests of their own.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.linalg import solve_banded, solveh_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree
from scipy.stats import norm, qmc
from skfem.helpers import grad

import lrsg_mpi as lr
from lrsg_mpi.backends.group import Group

SCRAMBLINGS = 8
SMOOTH = {"covariance": "matern", "smoothness": 1.5, "length": 0.3, "terms": 30}
ROUGH = {"covariance": "exponential", "length": 0.3, "terms": 60}
FEW = {"covariance": "gaussian", "length": 0.6, "terms": 6}
TURNED = {"covariance": "matern", "smoothness": 2.5, "length": [900, 500], "angle": 30, "terms": 8}


def lognormal(sigma, keys):
    return lr.RandomField(sigma=sigma, kind="lognormal", **keys)


@dataclass
class Reference:
    """`diffusion` and `loads` are lists of a part and its factor, a function of the further normal germs."""

    basis: skfem.Basis
    fixed: dict  # from a wall's name to its nodes and its value
    diffusion: list = field(default_factory=lambda: [(lambda x: np.eye(len(x))[..., None, None], None)])
    others: sp.spmatrix | None = None
    loads: list = field(default_factory=list)
    weights: dict = field(default_factory=dict)  # of the quantities that are no outflows

    def _entry_maps(self):
        """The pattern's rows and columns, and each part's map from exp(g) at Gauss points to entries."""
        basis, size = self.basis, self.basis.N
        slopes, dofs = np.array([shape[0].grad for shape in basis.basis]), basis.element_dofs.astype(np.int64)
        keys, entries = np.unique(dofs[:, None] * size + dofs[None], return_inverse=True)
        places = np.arange(basis.dx.size).reshape(basis.dx.shape)
        where = np.broadcast_arrays(entries.reshape(len(dofs), len(dofs), -1, 1), places)
        maps = []
        for tensor, _ in self.diffusion:
            a = tensor(np.array(basis.global_coordinates())) * basis.dx
            local = np.einsum("idcq,decq,jecq->ijcq", slopes, a, slopes)
            maps.append(sp.csr_matrix((local.ravel(), [part.ravel() for part in where])))
        return *np.divmod(keys, size), maps

    def samples(self, modes, germs):
        """For each row of germs: u at the nodes, then the outflow at each wall, then the weighted sums."""
        size, (rows, columns, maps) = self.basis.N, self._entry_maps()
        others = 0.0 if self.others is None else np.ravel(self.others.tocsr()[rows, columns])
        data, is_free = np.zeros(size), np.ones(size, dtype=bool)
        for nodes, value in self.fixed.values():
            data[nodes], is_free[nodes] = value, False
        pattern = sp.csr_matrix((np.ones(len(rows)), (rows, columns)))
        orders = np.lexsort(self.basis.doflocs), reverse_cuthill_mckee(pattern)
        order = min(orders, key=lambda o: np.abs(np.argsort(o)[rows] - np.argsort(o)[columns]).max())
        free, numbers = order[is_free[order]], np.zeros(size, dtype=int)
        numbers[free] = np.arange(len(free))
        inner = np.flatnonzero(is_free[rows] & is_free[columns])
        i, j = numbers[rows[inner]], numbers[columns[inner]]
        width = (i - j).max()
        band, is_symmetric = np.zeros((2 * width + 1, len(free))), self._is_symmetric()
        shapes = modes.evaluate(
            np.array(self.basis.global_coordinates()).reshape(self.basis.mesh.dim(), -1).T
        )
        for row in germs:
            a, rest = np.exp(shapes @ row[: len(modes)]), row[len(modes) :]
            pairs = zip(maps, self.diffusion, strict=True)
            pattern.data = others + sum((m @ a) * (f(*rest) if f else 1) for m, (_, f) in pairs)
            load = sum((part * (f(*rest) if f else 1) for part, f in self.loads), np.zeros(size))
            band[width + i - j, j] = pattern.data[inner]
            u, right = data.copy(), (load - pattern @ data)[free]
            if is_symmetric:
                u[free] = solveh_banded(band[width:], right, lower=True, check_finite=False)
            else:
                u[free] = solve_banded((width, width), band, right, check_finite=False)
            residual = load - pattern @ u
            outflows = [residual[nodes].sum() for nodes, _ in self.fixed.values()]
            yield np.concatenate([u, outflows, [weights @ u for weights in self.weights.values()]])

    def _is_symmetric(self):
        return self.others is None or abs(self.others - self.others.T).max() <= 1e-12 * abs(self.others).max()


@dataclass
class Truth:
    """`moments` and their standard `errors` are (mean and std, nodes and then quantities)."""

    points: np.ndarray
    names: list
    moments: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, problem, reference, count):
        """The leading germs are widened and weighted, since the variance lies in their tails."""
        variables = len(problem.discretise(Group()).variables)
        modes = problem.expansion.modes
        variances = np.square(modes.evaluate(reference.basis.doflocs.T)).mean(axis=0)
        widths = np.pad(np.sqrt(1 + 2 * variances), (0, variables - len(modes)), constant_values=1)
        sums, centre = [], next(reference.samples(modes, np.zeros((1, variables))))
        for seed in range(SCRAMBLINGS):
            plain = norm.ppf(qmc.Sobol(variables, seed=seed).random(count // SCRAMBLINGS) + 2.0**-31)
            weights = np.exp(np.square(plain) @ (1 - widths**2) / 2)
            values = np.array([*reference.samples(modes, plain * widths)]) - centre
            sums.append(np.array([weights @ values, weights @ values**2]) / weights.sum())

        def moments(first, second):
            return np.array([centre + first, np.sqrt(np.maximum(second - first**2, 0))])

        errors = np.std([moments(*part) for part in sums], axis=0, ddof=1) / np.sqrt(SCRAMBLINGS)
        names = [*reference.fixed, *reference.weights]
        return cls(reference.basis.doflocs.T, names, moments(*np.mean(sums, axis=0)), errors)

    def misses(self, solution):
        """For the field and each quantity: the miss and the sampling's error, in the accuracy's measure."""
        size = len(self.points)
        own = KDTree(self.points).query(solution.points())[1]
        nodal = np.abs([solution.mean(), solution.std()] - self.moments[:, own]).max(initial=0)
        found = {"field": np.array([nodal, self.errors[:, :size].max()]) / self.moments[1, :size].max()}
        for name, quantity in solution.quantities.items():
            column = size + self.names.index(name)
            miss = np.abs([quantity.mean(), quantity.std()] - self.moments[:, column]).max()
            found[name] = np.array([miss, self.errors[:, column].max()]) / self.moments[1, column]
        return found


def check(problem, reference, *, count=1024, accuracy=None, mesh_error=0.0, **options):
    """Within twice the accuracy, allowing for the sampling's error and the mesh's."""
    solution = lr.solve(problem, accuracy=accuracy, **options)
    misses = Truth.of(problem, reference, count).misses(solution)
    print(
        {name: found.round(4).tolist() for name, found in misses.items()}, solution.z.shape, solution.errors
    )
    assert solution.converged, solution.reason
    for name, (miss, noise) in misses.items():
        assert miss <= 2 * solution.accuracy + 2 * noise + mesh_error and noise < solution.accuracy, name
    return solution


def _box(cells, dim=2):
    kinds = (skfem.MeshQuad, skfem.ElementQuad1) if dim == 2 else (skfem.MeshHex, skfem.ElementHex1)
    mesh = kinds[0].init_tensor(*[np.linspace(0, 1, cells + 1)] * dim)
    return lr.Mesh.box([[0, 1]] * dim, cells), skfem.Basis(mesh, kinds[1](), intorder=3)


def _wall(basis, axis, value):
    return np.flatnonzero(np.abs(basis.doflocs[axis] - value) < 1e-7)


def _load(basis, function=lambda x: 1.0):
    return skfem.LinearForm(lambda v, w: function(w.x) * v).assemble(basis)


def _mass(basis):
    return skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)


def _probe(basis, point):
    return basis.probes(np.array(point, dtype=float)[:, None]).toarray()[0]


def flow_cell(random_field, cells, *, head=1.0, source=0.0, dim=2, outflow=True):
    """Flow between the left and the right side, driven by a head or by a source."""
    (mesh, basis), point = _box(cells, dim), [0.3, 0.6, 0.4][:dim]
    problem = lr.PDEProblem(
        mesh,
        field=random_field,
        source=source,
        boundary={"left": lr.Dirichlet(head), "right": lr.Dirichlet(0)},
        quantities=[*[lr.Outflow("right", "right")] * outflow, lr.PointValue("probe", point)],
    )
    fixed = {"left": (_wall(basis, 0, 0), head), "right": (_wall(basis, 0, 1), 0)}
    loads, weights = [(source * _load(basis), None)], {"probe": _probe(basis, point)}
    return problem, Reference(basis, fixed, loads=loads, weights=weights)


def transport(random_field, cells, *, wind=0.0, reaction=0.0, ambient=293.0):
    """With an offset. A wind of over `2 * cells` needs streamline diffusion."""
    mesh, basis = _box(cells)
    problem = lr.PDEProblem(
        mesh,
        field=random_field,
        wind=[wind, 0] if wind else None,
        reaction=reaction,
        source=f"{reaction * ambient} + 20 * y",
        boundary={"left": lr.Dirichlet(ambient + 1), "bottom": lr.Flux(1)},
        quantities=[lr.Outflow("left", "left"), lr.Average("mean")],
    )
    leaning = max(1 - 2 * cells / wind, 0) / (2 * cells) if wind else 0.0

    def test(v):
        return v + leaning * grad(v)[0]

    others = skfem.BilinearForm(lambda u, v, w: (wind * grad(u)[0] + reaction * u) * test(v)).assemble(basis)
    load = skfem.LinearForm(lambda v, w: (reaction * ambient + 20 * w.x[1]) * test(v)).assemble(basis)
    load += _load(basis.boundary(lambda x: x[1] == 0))
    fixed = {"left": (_wall(basis, 0, 0), ambient + 1)}
    return problem, Reference(
        basis, fixed, others=others, loads=[(load, None)], weights={"mean": _load(basis)}
    )


def aquifer(random_field, cells, *, order=1, leakage=0.0):
    """Unstructured, in map coordinates and SI units: a tensor, a jump, variables, a well, a flux, a leak."""
    corner, random = np.array([[5e5], [4e6]]), np.random.default_rng(0)
    grid = skfem.MeshTri.init_tensor(np.linspace(0, 2000, 2 * cells + 1), np.linspace(0, 1000, cells + 1))
    points = grid.p + (grid.p % 1000 != 0) * random.uniform(-150, 150, grid.p.shape) / cells
    element = skfem.ElementTriP2() if order == 2 else skfem.ElementTriP1()
    basis = skfem.Basis(skfem.MeshTri(points + corner, grid.t), element, intorder=2 * order)
    well, farm = (corner[:, 0] + offset for offset in ([1200, 500], [700, 600]))
    rock = "where(x < 501000, 1e-4, 1e-5 * k)"
    boundary = {
        "river": lr.Dirichlet(120, where="x < 500000.001"),
        "lake": lr.Dirichlet(118, where="x > 501999.999"),
        "hills": lr.Flux(5e-8, where="y > 4000999.999"),
    }
    south = basis.boundary(lambda x: x[1] < 4000000.001)
    if leakage:
        boundary["canal"] = lr.Convection(leakage, ambient=121, where="y < 4000000.001")
    problem = lr.PDEProblem(
        lr.Mesh((points + corner).T, grid.t.T).with_order(order),
        coefficient=[[f"2 * {rock}", f"0.5 * {rock}"], [f"0.5 * {rock}", rock]],
        field=random_field,
        source=1e-10,
        point_sources=[lr.PointSource(well.tolist(), "-2e-4 * pumping")],
        boundary=boundary,
        variables={"k": lr.Lognormal(median=2, log_std=0.3), "pumping": lr.Normal(1, 0.1)},
        quantities=[lr.Outflow("river", "river"), lr.PointValue("farm", farm.tolist())],
    )
    tensor = np.array([[2, 0.5], [0.5, 1]])[..., None, None]
    certain = 1e-10 * _load(basis) + 5e-8 * _load(basis.boundary(lambda x: x[1] > 4000999.999))
    return problem, Reference(
        basis,
        {"river": (_wall(basis, 0, 5e5), 120), "lake": (_wall(basis, 0, 502000), 118)},
        [
            (lambda x: 1e-4 * tensor * (x[0] < 501000), None),
            (lambda x: 1e-5 * tensor * (x[0] > 501000), lambda k, _: 2 * np.exp(0.3 * k)),
        ],
        leakage * _mass(south) if leakage else None,
        [
            (certain + 121 * leakage * _load(south), None),
            (-2e-4 * _probe(basis, well), lambda _, pumping: 1 + 0.1 * pumping),
        ],
        {"farm": _probe(basis, farm)},
    )
