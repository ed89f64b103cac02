"""Problems whose PDE has a known solution, on meshes far too coarse for it.

Each function gives the problem, and the true mean and standard deviation of each quantity by name.
"""

import math

import numpy as np
from scipy.integrate import quad
from scipy.spatial import Delaunay

from lrsg_mpi import (
    Average,
    Boundary,
    Convection,
    Derived,
    Dirichlet,
    Maximum,
    Mesh,
    Outflow,
    PDEProblem,
    PointSource,
    PointValue,
    Term,
    Uniform,
)

SQUARE = [(0, 1), (0, 1)]


def moments(function, *ranges):
    """Of a function of independent uniform variables, by Gauss points."""
    places, weights = np.polynomial.legendre.leggauss(24)
    axes = np.meshgrid(*((low + high + (high - low) * places) / 2 for low, high in ranges), indexing="ij")
    weights = np.prod(np.meshgrid(*[weights / 2] * len(ranges), indexing="ij"), axis=0)
    values = np.vectorize(function)(*axes)
    mean = np.sum(weights * values)
    return mean, math.sqrt(np.sum(weights * (values - mean) ** 2))


def misses(solution, truth):
    """The largest error of a mean or a standard deviation, over that standard deviation, by quantity."""
    found = solution.quantities
    return {
        name: max(abs(found[name].mean() - mean), abs(found[name].std() - std)) / std
        for name, (mean, std) in truth.items()
    }


def without_corner(dim, cells, axes):
    """(-1, 1)^dim in simplices, without the part where the first `axes` coordinates are all negative."""
    box = Mesh.box([(-1, 1)] * dim, cells, "triangle" if dim == 2 else "tetra")
    (block,) = box.cells.values()
    block = block[(box.points[block].mean(axis=1)[:, :axes] > 0).any(axis=1)]
    used, numbers = np.unique(block, return_inverse=True)
    return Mesh(box.points[used], numbers.reshape(block.shape))


def reaction_layer(order=1, cell_type="quad"):
    """Both points lie ten widths of the layer from the wall, and one cell."""
    problem = PDEProblem(
        Mesh.box(SQUARE, 32, cell_type).with_order(order),
        diffusion=1e-5,
        terms=[Term("a", 1e-5, Uniform(-0.5, 0.5))],
        source=1,
        reaction=1,
        boundary={"all": Dirichlet(0)},
        quantities=[PointValue("p", (1 / 32, 0.5)), PointValue("c", (1 / 32, 1 / 32))],
    )

    def depth(a):
        return 1 / 32 / math.sqrt(1e-5 * (1 + a))

    def corner(a):  # in a quadrant, by a sine transform
        d = depth(a)
        second = quad(lambda s: np.sinc(s * d / np.pi) * d * np.exp(-d * np.hypot(s, 1)) / (s * s + 1), 0, 9)
        return 1 - math.exp(-d) - 2 / math.pi * second[0]

    return problem, {
        "p": moments(lambda a: 1 - math.exp(-depth(a)), (-0.5, 0.5)),
        "c": moments(corner, (-0.5, 0.5)),
    }


def wind_layer(order=1, nu=1e-2, names=("inside", "all")):
    """The wall's random value gives every quantity a spread, even where the mesh hides the layer's."""
    quantities = {"inside": PointValue("inside", (0.4, 1 - nu)), "all": Average("all", "all")}
    problem = PDEProblem(
        Mesh.box(SQUARE, 4, "triangle").with_order(order),
        diffusion=f"{nu} * k",
        wind=[0, 1],
        variables={"k": Uniform(0.5, 1.5), "wall": Uniform(0.8, 1.2)},
        boundary={"bottom": Dirichlet(0), "top": Dirichlet("wall")},
        quantities=[quantities[name] for name in names],
    )
    exact = {"inside": lambda k, wall: wall * math.exp(-1 / k), "all": lambda k, wall: wall * nu * k}
    return problem, {name: moments(exact[name], (0.5, 1.5), (0.8, 1.2)) for name in names}


def corner(order=1, dim=2):
    """`s r^(2/3) sin(2 angle / 3)` plus a smooth part, around a re-entrant corner or edge."""
    singular = "hypot(x, y)^(2/3) * sin(2/3 * (atan2(y - x, x + y) + 3*pi/4))"
    point = (0.1, 0.05, 0.3)[:dim]
    problem = PDEProblem(
        without_corner(dim, 4, 2).with_order(order),
        diffusion="k",
        source=2,
        variables={"k": Uniform(0.5, 1.5), "s": Uniform(0.7, 1.3)},
        boundary={"all": Dirichlet(f"s * {singular} + (1 - x^2) / k / 2 - y^2 / k / 2")},
        quantities=[PointValue("near", point)],
    )
    x, y = point[:2]
    shape = math.hypot(x, y) ** (2 / 3) * math.sin(2 / 3 * (math.atan2(y, x) + math.pi / 2))
    return problem, {
        "near": moments(lambda k, s: s * shape + (1 - x * x - y * y) / k / 2, (0.5, 1.5), (0.7, 1.3))
    }


def heated_wall(order=1, cell_type="triangle"):
    """Copper with a source, then foam, in SI units and far from the origin. Air cools the foam's side."""
    x0, width, height, power = 1000.0, 0.01, 0.004, 2e6
    box = Mesh.box([(x0, x0 + 2 * width), (0, height)], [4, 2], cell_type)
    ((name, cells),) = box.cells.items()
    is_metal = box.points[cells].mean(axis=1)[:, 0] < x0 + width
    sides = {"hot": lambda x, y: x == x0, "cold": lambda x, y: x > x0 + 1.99 * width}
    mesh = Mesh(box.points, {name: cells}, {"foam": is_metal, "metal": ~is_metal}, sides).with_order(order)
    problem = PDEProblem(
        mesh,
        diffusion={"foam": "k", "metal": 400},
        source={"foam": power / 100, "metal": 0},
        variables={"k": Uniform(0.03, 0.05), "h": Uniform(10, 30)},
        boundary={"hot": Dirichlet(293), "cold": Convection("h", ambient=293)},
        quantities=[Outflow("loss", "hot"), Maximum("peak"), Derived("rise", "(peak - 293) / loss")],
    )

    def to_wall(k, h):  # the flux, from the balance of the two paths
        beyond = width / 400 + 1 / h
        return power / 100 * width * (width / k / 2 + beyond) / (width / k + beyond)

    def rise(k, h):
        return to_wall(k, h) ** 2 / (2 * k * power / 100)

    exact = {
        "loss": lambda k, h: to_wall(k, h) * height,
        "peak": lambda k, h: 293 + rise(k, h),
        "rise": lambda k, h: rise(k, h) / to_wall(k, h) / height,
    }
    return problem, {name: moments(function, (0.03, 0.05), (10, 30)) for name, function in exact.items()}


def well(order=1, quantities=()):
    """The head a little way from a point well, by the square's Green's function."""
    source, point = (0.3, 0.4), (0.35, 0.5)
    problem = PDEProblem(
        Mesh.box(SQUARE, 4, "triangle").with_order(order),
        diffusion="k",
        variables={"k": Uniform(1, 2)},
        point_sources=[PointSource(source, -1)],
        boundary={"all": Dirichlet(0)},
        quantities=[PointValue("head", point), *quantities],
    )
    waves = np.pi * np.arange(1, 200)
    across = np.sinh(waves * source[1]) * np.sinh(waves * (1 - point[1])) / (waves * np.sinh(waves))
    green = 2 * np.sum(np.sin(waves * source[0]) * np.sin(waves * point[0]) * across)
    return problem, {"head": moments(lambda k: -green / k, (1, 2))}


def slit(order=1):
    """A wall that is held on one half and insulated on the other: `sqrt(r)`, the worst of common corners."""
    root = "hypot(x, y)^0.5 * sin(atan2(y, x) / 2)"
    problem = PDEProblem(
        Mesh.box([(-1, 1), (0, 1)], [4, 2], "triangle").with_order(order),
        variables={"s": Uniform(0.9, 1.1)},
        boundary={
            "held": Dirichlet(0, where="(y <= 0) * (x >= 0)"),
            **{side: Dirichlet(f"s * {root}") for side in ("left", "top", "right")},
            "free": Boundary(where="(y <= 0) * (x <= 0)"),
        },
        quantities=[Outflow("flux", "held"), Average("along", "free")],
    )
    return problem, {
        "flux": moments(lambda s: s, (0.9, 1.1)),
        "along": moments(lambda s: 2 * s / 3, (0.9, 1.1)),
    }


def checkerboard(order=1, contrast=25.0):
    """Kellogg's cross point, where the solution goes as r^0.25: halving the cells gains little."""
    power = 4 / math.pi * math.atan(contrast**-0.5)

    def exact(x, y):  # odd about one diagonal, and even about the other
        angle = np.arccos(np.clip((x + y) / np.maximum(np.hypot(x, y) * math.sqrt(2), 1e-300), -1, 1))
        folded, edge = np.minimum(angle, np.pi - angle), power * math.pi / 4
        shape = np.where(
            folded < np.pi / 4, np.cos(power * folded), np.sin(power * (np.pi / 2 - folded)) / math.tan(edge)
        )
        return np.sign(np.pi / 2 - angle) * np.hypot(x, y) ** power * shape

    problem = PDEProblem(
        Mesh.box([(-1, 1), (-1, 1)], 4, "triangle").with_order(order),
        diffusion=f"1 + {contrast - 1} * (x * y > 0)",
        variables={"s": Uniform(0, 2)},
        boundary={"all": Dirichlet(exact)},
        quantities=[PointValue("u", (0.5, 0.25)), Derived("scaled", "s * u")],
    )
    return problem, {"scaled": moments(lambda s: s * exact(0.5, 0.25), (0, 2))}


def random_problem(seed):
    """`wave / k + s * layer` with a wind and a reaction, on a few irregular triangles of either order."""
    draw = np.random.default_rng(seed)
    a, b, phase = draw.uniform([1, 1, 0], [9, 9, 6]).round(2)
    rate, wind, reaction = (
        10 ** draw.uniform([0, 0, 0], [2.3, 2, 3]) * [1, *draw.integers(2, size=2)]
    ).round(1)
    point, spread = draw.uniform(0, 1, 2) ** [3, 1], draw.uniform(0.1, 0.6)
    points = Mesh.box(SQUARE, 4).points.copy()
    points += draw.uniform(-0.08, 0.08, points.shape) * (points % 1 > 0)
    sides = {"left": lambda x, y: x == 0, "top": lambda x, y: y == 1}
    wave, layer = f"sin({a}*x + {phase}) * cos({b}*y)", f"exp(-{rate}*x)"
    slope = f"{a} * cos({a}*x + {phase}) * cos({b}*y) / k - {rate} * s * {layer}"
    u = f"{wave} / k + s * {layer}"
    diffused = f"{a * a + b * b} * {wave} - k * s * {rate**2} * {layer}"
    quantities = [PointValue("point", point), Outflow("outflow", "left"), Average("average", "all")]
    problem = PDEProblem(
        Mesh(points, Delaunay(points).simplices, boundaries=sides).with_order(int(draw.integers(1, 3))),
        diffusion="k",
        wind=[-wind, 0] if wind else None,
        reaction=reaction,
        source=f"{diffused} - {wind} * ({slope}) + {reaction} * ({u})",
        variables={"k": Uniform(1 - spread, 1 + spread), "s": Uniform(0.5, 1.5)},
        boundary={"all": Dirichlet(u)},
        quantities=[quantities[seed % 3]],
    )
    (x, y), across = point, math.sin(b) / b
    exact = [
        lambda k, s: math.sin(a * x + phase) * math.cos(b * y) / k + s * math.exp(-rate * x),
        lambda k, s: a * math.cos(phase) * across - k * s * rate,
        lambda k, s: (math.cos(phase) - math.cos(a + phase)) / a * across / k - s * math.expm1(-rate) / rate,
    ]
    return problem, {
        quantities[seed % 3].name: moments(exact[seed % 3], (1 - spread, 1 + spread), (0.5, 1.5))
    }
