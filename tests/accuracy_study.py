"""Random small problems, and their statistics by Gauss points over deterministic scikit-fem solves.

`python tests/accuracy_study.py materials|walls FIRST LAST` runs the seeds FIRST to LAST - 1 of one family,
and prints the figures of docs/estimates.md. With `rehearsed` after LAST, even these small problems are
first solved on a lattice, and a far too coarse one.
"""

import itertools
import sys
from dataclasses import dataclass

import numpy as np
import skfem
from layered_walls import Wall
from scipy import special, stats
from skfem.helpers import dot, grad

import lrsg_mpi as lrsg
from lrsg_mpi.adaptivity import rehearsal

ROUNDING = 1e-7  # relative errors below this say nothing about an estimate


def law_and_rule(random, low, high, count):
    """A distribution within [low, high], and Gauss points with weights for it."""
    kind = random.choice(["uniform", "beta", "truncated-normal"])
    if kind == "beta":
        alpha, beta = random.uniform(1, 4, 2)
        nodes, weights = special.roots_jacobi(count, beta - 1, alpha - 1)
        return (
            lrsg.Beta(alpha, beta, low, high),
            low + (high - low) * (nodes + 1) / 2,
            weights / weights.sum(),
        )
    nodes, weights = special.roots_legendre(count)
    nodes = low + (high - low) * (nodes + 1) / 2
    if kind == "uniform":
        return lrsg.Uniform(low, high), nodes, weights / 2
    mean, std = low + (high - low) * random.uniform(0.3, 0.7), (high - low) * random.uniform(0.25, 0.5)
    weights = weights * stats.norm.pdf(nodes, mean, std)
    return lrsg.TruncatedNormal(mean, std, low, high), nodes, weights / weights.sum()


class Case:
    """Diffusion through a few materials, on distorted triangles, in any units and with any offset."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.length, self.unit = 10.0 ** random.uniform(-3, 3), 10.0 ** random.uniform(-9, 4)
        self.offset = random.choice([0, 0, 293.15, 1e4])
        self._mesh()
        self._materials()
        self._variables()
        self._data()

    def _mesh(self):
        random = self.random
        axes = [np.linspace(0, 1, count) for count in random.integers(8, 12, 2)]
        even = skfem.MeshTri.init_tensor(*axes)
        self.x, self.y = even.p[:, even.t].mean(axis=1)
        points = even.p.copy()
        points[:, even.interior_nodes()] += random.uniform(-0.02, 0.02, (2, len(even.interior_nodes())))
        self.left, self.right = (np.flatnonzero(even.p[0] == end) for end in (0, 1))
        self.mesh = skfem.MeshTri(self.length * points, even.t)
        self.basis = skfem.Basis(self.mesh, skfem.ElementTriP1())

    def _materials(self):
        random, x, y = self.random, self.x, self.y
        self.special = [
            y > 0.5,
            x > 0.5,
            ((x > 0.2) & (x < 0.35)) | ((x > 0.65) & (x < 0.8)),
            (abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25),
        ][random.integers(4)]
        self.contrast = 10.0 ** (random.choice([0, 1, 1, -1]) * -random.uniform(0, 8))
        self.a = self.unit * np.where(self.special, self.contrast, 1.0)
        has_wind = random.random() < 0.3  # up to a cell Peclet number of 1, where stabilisation would start
        self.wind = has_wind * random.uniform(-5, 5, 2) * self.a.min() / self.length

    def _variables(self):
        """Shapes lie within [0, 1] times `a` and add up to no more, so `1 + low` bounds the coefficient."""
        random, self.terms, self.rules = self.random, [], []
        shapes = [1.0 * self.special, ~self.special * self.x, ~self.special * (1 - self.x)]
        for number, which in enumerate(random.permutation(3)[: random.integers(1, 4)]):
            shape = self.a * shapes[which]
            if number == 0 and random.random() < 0.4:
                law, *rule = law_and_rule(
                    random, -1 + 10 ** random.uniform(-2, -0.7), random.uniform(0, 1), 70
                )
            elif random.random() < 0.2:
                nodes, weights = special.roots_hermitenorm(8)
                std = random.uniform(0.01, 0.1)
                law, rule = lrsg.Normal(0, std), (std * nodes, weights / weights.sum())
            else:
                width = 0.6 * 10 ** random.uniform(-2, 0)
                law, *rule = law_and_rule(random, -width, width, 12 if width > 0.1 else 10)
            self.terms.append(lrsg.Term(f"k{number}", shape[:, None], law))
            self.rules.append(rule)

    def _data(self):
        random, scale = self.random, self.a.min() / self.length**2
        self.rise = (
            random.choice([0.0, 1.0, 1.0]) if random.random() < 0.6 else None
        )  # None: a free right side
        local = self.a / self.length**2 if random.random() < 0.5 else np.full(len(self.a), scale)
        self.source = local * random.choice([0, 1, 5] if self.rise else [1, 5])
        self.load = None
        if random.random() < 0.4:
            self.load = local * (self.y < 0.6), random.choice([0, 1]), random.uniform(0.05, 1)
        inner = np.setdiff1d(np.arange(self.mesh.nvertices), np.concatenate([self.left, self.right]))
        within = np.setdiff1d(inner, self.mesh.t[:, ~self.special])
        without = np.setdiff1d(inner, self.mesh.t[:, self.special])
        self.nodes = [int(random.choice(part)) for part in (within, without) if len(part)]

    def problem(self):
        sides = {"left": self.left, "right": self.right}
        boundary = {"left": lrsg.Dirichlet(self.offset)}
        if self.rise is not None:
            boundary["right"] = lrsg.Dirichlet(self.offset + self.rise)
        loads = [lrsg.Term("load", self.load[0][:, None], lrsg.Normal(*self.load[1:]))] if self.load else []
        points = [lrsg.PointValue(f"u{node}", self.mesh.p[:, node]) for node in self.nodes]
        return lrsg.PDEProblem(
            lrsg.Mesh(self.mesh.p.T, self.mesh.t.T, boundaries=sides),
            diffusion=self.a[:, None],
            terms=self.terms,
            source=self.source[:, None],
            source_terms=loads,
            wind=self.wind.tolist(),
            boundary=boundary,
            quantities=[*points, lrsg.Integral("total", self.length**-2)],
        )

    def _stiffness(self, by_cell):
        form = skfem.BilinearForm(lambda u, v, w: by_cell.reshape(-1, 1) * dot(grad(u), grad(v)))
        return form.assemble(self.basis).toarray()

    def _load(self, by_cell):
        return skfem.LinearForm(lambda v, w: by_cell.reshape(-1, 1) * v).assemble(self.basis)

    def truth(self):
        """The mean and the standard deviation of each node, then of each quantity."""
        transport = skfem.BilinearForm(lambda u, v, w: dot(self.wind[:, None, None], grad(u)) * v)
        mean = self._stiffness(self.a) + transport.assemble(self.basis).toarray()
        terms = np.array([self._stiffness(term.shape) for term in self.terms])
        data, fixed = np.zeros(self.mesh.nvertices), self.left
        if self.rise is not None:
            data[self.right], fixed = self.rise, np.concatenate([self.left, self.right])
        free = np.setdiff1d(np.arange(len(data)), fixed)
        shape, centre, spread = self.load or (0 * self.a, 0, 0)
        loads = np.column_stack([self._load(self.source + centre * shape), spread * self._load(shape)])
        reads = np.vstack(
            [np.eye(len(data)), np.eye(len(data))[self.nodes], self._load(0 * self.a + self.length**-2)]
        )
        values = []
        for point in itertools.product(*(nodes for nodes, _ in self.rules)):
            matrix, u = mean + np.tensordot(point, terms, 1), np.column_stack([data, 0 * data])
            rhs, diagonal = (loads - matrix @ u)[free], matrix.diagonal()[free, None]
            u[free] = np.linalg.solve(matrix[np.ix_(free, free)] / diagonal, rhs / diagonal)
            values.append(reads @ u)
        weights = np.prod(list(itertools.product(*(weights for _, weights in self.rules))), axis=1)
        certain, per_load = np.moveaxis(values, 2, 0)
        average = weights @ certain
        return self.offset + average, np.sqrt(weights @ ((certain - average) ** 2 + per_load**2))


@dataclass
class Trial:
    seed: int
    accuracy: float | None
    solution: lrsg.Solution
    error: float

    @property
    def estimate(self):
        return self.solution.as_dict()["errors"]["total"]

    @property
    def is_silently_wrong(self):
        warnings = " ".join(self.solution.as_dict()["warnings"])
        warned = self.accuracy is None and "estimated error" in warnings
        return self.solution.converged and not warned and self.error > 2 * (self.accuracy or 0.01)

    @property
    def is_well_estimated(self):
        return self.estimate is not None and self.error / 3 <= self.estimate <= 10 * self.error


def trial(seed, family=Case, **options):
    """Values with a spread under 1e-10 of the field's size are left out: the truth is rounding there."""
    case = family(seed)
    accuracy = [None, 1e-2, 1e-3, 1e-4][seed % 4]
    solution = lrsg.solve(case.problem(), accuracy=accuracy, **options)
    mean, std = case.truth()
    count, quantities = solution.n_x, solution.quantities.values()
    size = np.abs(mean[:count]).max()
    places = [solution.nodes, *np.arange(count, len(mean))[:, None]]
    found = [(solution.mean(), solution.std()), *((q.mean(), q.std()) for q in quantities)]
    scales = [std[:count].max(), *std[count:]]
    if "lost in rounding" in " ".join(solution.as_dict()["warnings"]):  # then the floor counts, if it is due
        variation = np.ptp(mean[:count])
        scales = [scale if scale > 1e-6 * variation else 1e-4 * variation for scale in scales]
    errors = [
        np.maximum(abs(m - mean[at]), abs(s - std[at])).max(initial=0) / scale
        for at, (m, s), scale in zip(places, found, scales, strict=True)
        if scale > 1e-10 * size
    ]
    return Trial(seed, accuracy, solution, max(errors, default=0.0))


if __name__ == "__main__":
    trials = []
    if sys.argv[4:] == ["rehearsed"]:
        rehearsal._LEAST_ROWS, rehearsal._FUNCTIONS = 0, 20
    for seed in range(int(sys.argv[2]), int(sys.argv[3])):
        trials.append(found := trial(seed, {"materials": Case, "walls": Wall}[sys.argv[1]]))
        judged = found.error > ROUNDING
        if (
            found.is_silently_wrong
            or not found.solution.converged
            or (judged and not found.is_well_estimated)
        ):
            print(
                f"seed {seed}: accuracy {found.accuracy}, {found.solution.status}, error {found.error:.1e}, "
                f"estimate {found.estimate or np.nan:.1e}, {len(found.solution.z)} polynomials"
            )
    passed = [found for found in trials if found.solution.converged]
    judged = [found for found in trials if found.error > ROUNDING]
    ratios = [found.estimate / found.error for found in judged if found.estimate is not None]
    print(
        f"{len(trials)} problems, {len(passed)} with exit 0, {sum(f.is_silently_wrong for f in trials)} wrong"
    )
    print(
        f"largest error over the aim with exit 0: {max(f.error / (f.accuracy or 0.01) for f in passed):.2f}"
    )
    print(
        f"{sum(f.is_well_estimated for f in judged)} of {len(judged)} estimates within 1/3 to 10 of the error"
    )
    print("estimate over error, 5%, 50% and 95%:", np.quantile(ratios, [0.05, 0.5, 0.95]).round(2))
