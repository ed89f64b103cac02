"""Convection, wells and uncertain boundary data, against published values and closed forms."""

import numpy as np
import pytest
import scipy.stats

from lrsg_mpi import (
    Average,
    Convection,
    Derived,
    Dirichlet,
    Flux,
    Lognormal,
    Maximum,
    Mesh,
    Minimum,
    Normal,
    Outflow,
    PDEProblem,
    PointSource,
    PointValue,
    Uniform,
    solve,
)

NAFEMS_T4 = 18.25376  # from the series solution; the published value is 18.3


def gauss_rule(*laws, count=24):
    """Points (laws, points) and weights of a product rule that uses nothing of the product's."""
    axes, weights = [], np.ones(1)
    for kind, first, second in laws:
        if kind == "uniform":
            nodes, own = np.polynomial.legendre.leggauss(count)
            axes.append(first + (second - first) * (nodes + 1) / 2)
        else:
            nodes, own = np.polynomial.hermite_e.hermegauss(count)
            log_std = np.sqrt(np.log1p((second / first) ** 2))
            lognormal = first * np.exp(log_std * nodes - log_std**2 / 2)
            axes.append(lognormal if kind == "lognormal" else first + second * nodes)
        weights = np.outer(weights, own / own.sum()).ravel()
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")], weights


def assert_moments(quantity, values, weights, accuracy):
    mean = weights @ values
    std = np.sqrt(weights @ (values - mean) ** 2)
    assert (quantity.mean(), quantity.std()) == pytest.approx((mean, std), abs=accuracy * std), quantity.name


@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
def test_nafems_t4(cell_type):
    def error(times, order=1):
        mesh = Mesh.box([(0, 0.6), (0, 1)], [6 * times, 10 * times], cell_type=cell_type).with_order(order)
        cooled = Convection(750, ambient=0)
        problem = PDEProblem(
            mesh,
            coefficient=52,
            boundary={"bottom": Dirichlet(100), "right": cooled, "top": cooled},
            quantities=[PointValue("E", [0.6, 0.2])],
        )
        return abs(solve(problem, tol=1e-9).quantities["E"].mean() - NAFEMS_T4)

    coarse, fine = error(4), error(8)
    assert fine < 0.02 and 3.5 < coarse / fine < 4.5
    assert error(8, order=2) < 5e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cooled_slab_with_uncertain_film_ambient_and_conductivity(dim):
    length, side, flux = 0.02, 0.05, 4e4
    area = side ** (dim - 1)
    problem = PDEProblem(
        Mesh.box([(0, length), *[(0, side)] * (dim - 1)], 3, cell_type="tetra" if dim == 3 else "quad"),
        coefficient="k",
        variables={"h": Uniform(200, 900), "air": Normal(293, 3), "k": Lognormal(15, 4)},
        boundary={"left": Flux(flux), "right": Convection("h", ambient="air")},
        quantities=[
            Average("hot", "left"),
            Average("bulk"),
            Maximum("peak"),
            Minimum("coldest"),
            Outflow("loss", "right"),
            Derived("resistance", "(peak - air) / loss"),
        ],
    )
    solution = solve(problem, accuracy=1e-3)
    assert solution.converged and not solution.as_dict()["warnings"]
    (h, air, k), weights = gauss_rule(("uniform", 200, 900), ("normal", 293, 3), ("lognormal", 15, 4))
    wall, drop = air + flux / h, flux * length / k
    expected = {"hot": wall + drop, "bulk": wall + drop / 2, "peak": wall + drop, "coldest": wall}
    for name, values in (expected | {"resistance": (1 / h + length / k) / area}).items():
        assert_moments(solution.quantities[name], values, weights, 1e-3)
    loss = solution.quantities["loss"]
    assert (loss.mean(), loss.std()) == pytest.approx((flux * area, 0), abs=1e-3 * flux * area)


def test_a_random_wall_temperature():
    problem = PDEProblem(
        Mesh.box([(0, 0.3), (0, 2)], 4),
        coefficient="k",
        variables={"wall": Normal(350, 10), "k": Uniform(0.5, 1.5), "h": Lognormal(10, 3)},
        boundary={"left": Dirichlet("wall"), "right": Convection("h", ambient=273)},
        quantities=[PointValue("face", [0.3, 0.7]), Outflow("in", "left"), Outflow("out", "right")],
    )
    solution = solve(problem, accuracy=1e-4)
    (wall, k, h), weights = gauss_rule(("normal", 350, 10), ("uniform", 0.5, 1.5), ("lognormal", 10, 3))
    flux = (wall - 273) / (0.3 / k + 1 / h)
    for name, values in {"face": 273 + flux / h, "in": -2 * flux, "out": 2 * flux}.items():
        assert_moments(solution.quantities[name], values, weights, 1e-4)
    on_wall = solution.at((0, 1))
    assert (on_wall.mean(), on_wall.std()) == pytest.approx((350, 10), rel=1e-12)
    assert on_wall.exceedance(370).value == pytest.approx(scipy.stats.norm.sf(2), abs=2e-3)


@pytest.mark.parametrize("tensor", [np.eye(2), np.array([[3.0, 1.0], [1.0, 2.0]])])
def test_a_well_draws_thiems_cone_in_map_coordinates(tensor):
    (xx, xy), (_, yy) = np.linalg.inv(tensor)
    east, north = 512_013.0, 5_403_007.0  # the well, which is at no node
    dx, dy = f"(x - {east})", f"(y - {north})"
    cone = f"log(({xx} * {dx}**2 + 2 * {xy} * {dx} * {dy} + {yy} * {dy}**2) / 1000**2)"
    scale = 4 * np.pi * np.sqrt(np.linalg.det(tensor))
    problem = PDEProblem(
        Mesh.box([(511_500, 512_500), (5_402_500, 5_403_500)], 40, cell_type="triangle"),
        coefficient=[[f"{entry} * T" for entry in row] for row in tensor],
        variables={"T": Lognormal(2e-3, 1e-3), "Q": Uniform(0.01, 0.02)},
        point_sources=[PointSource([east, north], "-Q")],
        boundary={"all": Dirichlet(f"120 + Q / ({scale} * T) * {cone}")},
        quantities=[PointValue("head", [512_200, 5_402_850]), Outflow("inflow", "all")],
    )
    solution = solve(problem, accuracy=1e-3)
    (transmissivity, rate), weights = gauss_rule(("lognormal", 2e-3, 1e-3), ("uniform", 0.01, 0.02))
    offset = np.array([512_200 - east, 5_402_850 - north])
    drop = np.log(offset @ np.linalg.solve(tensor, offset) / 1000**2) / scale
    assert_moments(solution.quantities["head"], 120 + rate / transmissivity * drop, weights, 5e-3)
    assert_moments(solution.quantities["inflow"], -rate, weights, 1e-3)
